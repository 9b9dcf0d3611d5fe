"""Every user gets through NFS exactly what Samba gives them."""

import pytest

from tests.lab import random_tree, site
from tests.lab.nfs import Client

SEEDS = [
    pytest.param(0, marks=pytest.mark.newer_samba),
    *(pytest.param(seed, marks=[pytest.mark.slow, pytest.mark.long]) for seed in range(1, 8)),
]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("share", site.SHARES)
def test_listings_and_reads_equal_sambas(admin, smb, gateway, new_folder, share, seed):
    tree = random_tree.build(admin, new_folder(share), seed)
    session = gateway.session()
    site.eventually(
        lambda: tree.root[len(share) + 2 :] + "/" in gateway.client("bob").listing(f"/{share}"),
        True,
    )
    random_tree.compare(tree, {n: Client(session, site.user(n)) for n in site.PEOPLE}, smb)
