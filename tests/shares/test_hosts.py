"""`hosts allow` and `hosts deny` narrow an export's clients."""

import ipaddress
import subprocess

import pytest

from gateway.nfs.errors import NfsError
from gateway.setup.hosts import host_keys
from gateway.setup.smb_conf import Section, read_smb_conf
from tests.lab import samba_machine

LISTS = [
    "hosts allow = 192.168.1. 10.0.0.0/8",
    "hosts allow = 192.168.0.0/255.255.0.0 EXCEPT 192.168.1.7",
    "hosts deny = 10.1. 2001:db8::/32",
    "hosts allow = 10.1.2.3\nhosts deny = 10.",
    "hosts allow = 127.0.0.0/8, 192.168.1.0/24\nhosts deny = ALL",
    "hosts allow = 192.168.1.0/24\nhosts deny = 0.0.0.0/0",
    "hosts deny = ALL EXCEPT 10.1.2. EXCEPT 10.1.2.3",
    "hosts allow = 192.168.1.* desk .example.com",
    "hosts deny = 127.0.0.1",
    "hosts deny = ::ffff:10.1.2.3",
    "",
]
ADDRESSES = (
    "127.0.0.1", "127.0.0.9", "10.1.2.3", "10.1.2.4", "10.9.9.9", "192.168.1.7", "192.168.1.8",
    "192.168.2.1", "203.0.113.1", "::1", "2001:db8::1", "fd00::1",
)  # fmt: skip


@pytest.mark.newer_samba
@pytest.mark.parametrize("on_server", ["", LISTS[0], LISTS[2]])
@pytest.mark.once
def test_the_same_addresses_are_admitted_as_by_samba(tmp_path, on_server):
    shares = "".join(f"[s{n}]\npath = /tmp\n{lines}\n" for n, lines in enumerate(LISTS))
    (path := tmp_path / "smb.conf").write_text(f"[global]\n{on_server}\n{shares}")
    conf = read_smb_conf(path)
    for address in ADDRESSES:
        command = ["testparm", "-s", path, address, address]
        said = subprocess.run(command, capture_output=True, text=True, check=True)
        for share, lines in zip(conf.shares, LISTS, strict=True):
            keys = host_keys([conf.server, share])
            networks = map(ipaddress.ip_network, next(iter(keys.values()), ()))
            is_listed = any(ipaddress.ip_address(address) in one for one in networks)
            by_samba = f"Allow connection from {address} ({address}) to {share.name}\n"
            assert (is_listed == ("hosts_allow" in keys)) == (
                by_samba in said.stdout + said.stderr
            ), (address, lines)


@pytest.mark.parametrize("word", ["10.*.2.3", "10.1.2.?", ".3", "@group", "LOCAL", "2001:db8:*"])
def test_a_pattern_that_may_match_addresses_admits_none_and_bars_all(word):
    allowing, denying = (Section("s", {key: word}) for key in ("hostsallow", "hostsdeny"))
    assert host_keys([allowing]) == {"hosts_allow": ["127.0.0.1/32", "::1/128"]}
    assert host_keys([denying]) == {"hosts_deny": ["0.0.0.0/0", "::/0"]}


@pytest.mark.slow
@pytest.mark.standalone
@pytest.mark.newer_samba
@pytest.mark.parametrize(
    "on_server",
    [
        "hosts allow = 127.0.0.1 \\\n 127.0.0.8 127.0.0.20\nhosts deny = ALL",
        pytest.param("Deny Hosts=127.0.0.0/29 EXCEPT 127.0.0.1", marks=pytest.mark.long),
    ],
)
@pytest.mark.once
def test_a_barred_client_does_not_see_the_export_and_the_gateway_is_admitted(scratch, on_server):
    shares = {"all": "", "some": "hosts allow = 127.0.0.8/29\nhosts deny = ALL"}
    with samba_machine.started(scratch(), shares, on_server) as machine:
        before = machine.samba.config.read_text()
        assert "exported  /some (for some hosts)" in machine.prepare_for_gateway()
        assert machine.prepare("--json")["steps"] == []
        assert "warning: 0" in machine.abegate("check")
        with machine.serving(source="127.0.0.8") as (alice, *_):
            handle = alice.handle("/some")
            assert alice.listing(handle) == []
            other = machine.client("alice", source="127.0.0.20")
            assert (other.listing("/"), other.listing(handle)) == (["all/", "by-user/"], None)
            with pytest.raises((NfsError, ConnectionError)):
                machine.client("alice", source="127.0.0.2").handle("/all")
        prepared = machine.samba.config.read_text()
        machine.samba.config.write_text(prepared.replace("[all]", "[all]\nhosts allow = 10."))
        assert "smb.conf bars hosts that the export /all admits" in machine.prepare(status=1)
        assert "set hosts_" in machine.abegate("check", status=1)
        machine.samba.config.write_text(prepared)
        machine.abegate("init", "--unprepare-samba")
        assert machine.samba.config.read_text() == before


@pytest.mark.slow
@pytest.mark.standalone
def test_a_list_in_an_included_file_is_left_to_the_administrator(scratch):
    (included := scratch() / "hosts.conf").write_text("hosts allow = 127.0.0.1\n")
    with samba_machine.started(scratch(), {"all": ""}, f"include = {included}") as machine:
        said = machine.prepare("--user", "gateway", typed="pw\n", status=1)
        assert "have it admit 127.0.0.2 127.0.0.3" in said
        assert not machine.config.exists()
