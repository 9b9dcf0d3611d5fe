"""Sixty shares: what `init` and `check` say of them, and what they hold while idle."""

from pathlib import Path

import pytest

from tests.lab import samba_machine, site

pytestmark = [pytest.mark.slow, pytest.mark.standalone]

SHARES = {f"share{number}": "" for number in range(60)}


def connections(machine):
    lines = map(str.split, Path("/proc/net/tcp").read_text().splitlines())
    return sum(one[2].endswith(f":{machine.samba.port:04X}") and one[3] == "01" for one in lines)


def test_each_has_one_line_and_idle_ones_hold_no_connection_of_their_own(scratch):
    with samba_machine.started(scratch(), SHARES) as machine:
        *exported, _ = machine.prepare_for_gateway().splitlines()
        assert exported == [f"exported  /{share}" for share in SHARES]
        said = machine.abegate("check").splitlines()
        assert [line for line in said if "/share" in line] == [f"ok       /{one}" for one in SHARES]
        assert len(said) < len(SHARES) + 6
        machine.configure("[cache]\nidle_seconds = 2")
        with machine.serving() as (alice, *_):
            for share in list(SHARES)[::6]:
                alice.put(f"/{share}/file", b"text")
            handle = alice.handle("/share0/file")
            site.eventually(lambda: connections(machine), 1)
            (machine.samba.root / "share0/later").touch()
            assert (alice.contents(handle), alice.listing("/share0")) == (
                b"text",
                ["file", "later"],
            )
