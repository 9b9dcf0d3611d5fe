"""Every domain user gets through NFS exactly what Samba gives them. carol is in over 40 groups."""

import pytest

from gateway.harness.nfs_session import User
from tests.lab import random_tree, site
from tests.lab.nfs import Client


@pytest.mark.long  # CI has the same with a gateway that acts as its users.
@pytest.mark.parametrize("share", site.SHARES)
def test_listings_and_reads_equal_sambas(domain, admin, smb, start_gateway, new_folder, share):
    trees = [
        random_tree.build(admin, new_folder(share), seed, domain.tree_accounts())
        for seed in range(3)
    ]
    session = start_gateway(domain.files.export(share)).session()
    for tree in trees:
        users = {name: Client(session, User(domain.unix_id(name))) for name in site.PEOPLE}
        random_tree.compare(tree, users, smb)
