"""Shares that Samba keeps in its registry."""

from contextlib import closing

import pytest

from tests.lab import samba_machine
from tests.lab.everyday_work import BySmb

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba, pytest.mark.standalone]

SHARES = {"team": "valid users = @staff\nforce user = dave", "open to all": ""}


@pytest.mark.parametrize(
    "how", ["include = registry", pytest.param("registry shares = yes", marks=pytest.mark.long)]
)
@pytest.mark.once
def test_they_are_served_and_it_is_undone(scratch, how):
    """tests/deploy has `config backend = registry`, which takes a machine's own Samba."""
    with samba_machine.started(scratch(), SHARES) as machine:
        samba = machine.samba
        server, header, shares = samba.config.read_text().partition("\n[team]")
        (samba.root / "import").write_text(f"[global]\nhosts allow = 127.0.0.1\n{header}{shares}")
        samba.run("net", "conf", "import", samba.root / "import")
        samba.stop()
        samba.config.write_text(f"{server}\n{how}\n")
        samba.start()
        before = samba.config.read_text(), samba.run("net", "conf", "list")

        machine.prepare_for_gateway()
        assert machine.prepare("--json")["steps"] == []
        machine.abegate("check")
        with machine.serving() as (alice, _, carol):
            alice.put("/team/file", b"text")
            assert (carol.listing("/team"), carol.listing("/open to all")) == (None, [])
        assert (samba.root / "team/file").stat().st_uid == 20004
        for name, expected in {"bob": ["file"], "gateway": None}.items():
            with closing(BySmb(samba, name, "team")) as smb:
                assert smb.attempt("listing", "") == expected

        machine.abegate("init", "--unprepare-samba")
        assert (samba.config.read_text(), samba.run("net", "conf", "list")) == before
