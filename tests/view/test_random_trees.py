"""Every user gets through NFS exactly what Samba gives them."""

import pytest

from tests.lab import random_tree, site
from tests.lab.nfs import Client

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("share", site.SHARES)
def test_listings_and_reads_equal_sambas(admin, smb, gateway, new_folder, share, seed):
    tree = random_tree.build(admin, new_folder(share), seed)
    session = gateway.session()
    site.eventually(
        lambda: tree.root[len(share) + 2 :] + "/" in gateway.client("bob").listing(f"/{share}"),
        True,
    )
    answers = set()
    for name in site.PEOPLE:
        nfs = Client(session, site.user(name))
        for question, paths in (("listing", tree.directories), ("contents", tree.files)):
            by_samba = {path: getattr(smb[name], question)(path) for path in paths}
            assert {path: getattr(nfs, question)(path) for path in paths} == by_samba, name
            answers |= {(question, answer is None) for answer in by_samba.values()}
    assert len(answers) == 4, "the tree should both allow and refuse both things"
