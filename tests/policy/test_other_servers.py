"""Answers to look-ups that Windows and ksmbd give, and that Samba cannot be made to."""

import json
import struct
import subprocess
import sys
from contextlib import closing

import pytest
from impacket.dcerpc.v5 import srvs
from impacket.dcerpc.v5.ndr import NULL

from gateway.acl import rights
from gateway.acl.descriptor import ALLOW, Ace, Descriptor
from gateway.acl.sid import ADMINISTRATORS
from gateway.harness.samba import WINDOWS_ACLS, free_port
from gateway.nfs.wire.numbers import Status
from tests.lab import site
from tests.lab.admin import Admin
from tests.lab.nfs import outcome, status_of
from tests.lab.signing_relay import SMB_2_1, SigningRelay, fault, response

pytestmark = pytest.mark.slow

SHARE_ENUM, SHARE_GET_INFO = ("srvsvc", 15), ("srvsvc", 16)
FOR_ADMINISTRATORS = Descriptor(None, None, (Ace(ALLOW, 0, rights.ALL, ADMINISTRATORS),))
POLICY = "Restrict clients allowed to make remote calls to SAM"
SAMR_REFUSALS = {
    "fault": fault(5),
    "status": response(bytes(20) + struct.pack("<I", 0xC0000022)),
}


@pytest.fixture(scope="module")
def server(scratch):
    """bob is one of its Administrators."""
    with site.new_samba(scratch(), {"plain": WINDOWS_ACLS}, settings=SMB_2_1).running() as samba:
        with closing(Admin(samba)) as admin:
            admin.write("/plain/f", b"text", admin.acl("everyone"))
            mapping = ("sid=S-1-5-32-544", "unixgroup=carol", "ntgroup=Administrators")
            samba.run("net", "groupmap", "add", *mapping, "type=builtin")
            samba.run("net", "groupmap", "addmem", "S-1-5-32-544", admin.sids["bob"])
        yield samba


@pytest.fixture
def relay(server):
    with closing(SigningRelay(server.port)) as relay:
        yield relay


@pytest.fixture
def complaints(relay, scratch):
    """What `serve` stops with, and the one failure of `check`."""

    def run():
        nfs = {"listen": f"127.0.0.1:{free_port()}"}
        config = site.write_config(scratch(), [site.export(relay, "plain")], nfs=nfs)
        command = [sys.executable, "-m", "gateway"]
        how = {"capture_output": True, "text": True, "timeout": 60}
        checked = subprocess.run([*command, "check", "--json", "--config", config], **how)
        (failed,) = (one for one in json.loads(checked.stdout) if one["outcome"] == "failed")
        served = subprocess.run([*command, "serve", "--config", config], **how)
        assert served.returncode == 1
        (line,) = served.stderr.splitlines()
        assert line.endswith(failed["remedy"])
        return line

    return run


def share_row(kind, acl=b""):
    row = srvs.SHARE_INFO_502()
    row["shi502_netname"], row["shi502_type"], row["shi502_reserved"] = "plain\0", kind, len(acl)
    row["shi502_security_descriptor"] = list(acl) or NULL
    for name in ("remark", "path", "passwd"):
        row[f"shi502_{name}"] = NULL
    return row


def share_answers(kind, listed_acl):
    """Asked about the one share, the server sends no ACL."""
    single, listed = srvs.NetrShareGetInfoResponse(), srvs.NetrShareEnumResponse()
    single["InfoStruct"]["tag"] = 502
    single["InfoStruct"]["ShareInfo502"] = share_row(kind)
    listed["InfoStruct"]["Level"] = listed["InfoStruct"]["ShareInfo"]["tag"] = 502
    rows = listed["InfoStruct"]["ShareInfo"]["Level502"]
    rows["Buffer"].append(share_row(kind, listed_acl))
    rows["EntriesRead"] = listed["TotalEntries"] = 1
    return {SHARE_GET_INFO: response(single.getData()), SHARE_ENUM: response(listed.getData())}


@pytest.mark.parametrize(
    ("kind", "listed_acl", "readers"),
    [
        (srvs.STYPE_DISKTREE, b"", {"alice", "bob"}),
        (srvs.STYPE_SPECIAL, b"", {"bob"}),
        (srvs.STYPE_DISKTREE, FOR_ADMINISTRATORS.pack(), {"bob"}),
    ],
    ids=["ordinary", "administrative", "with an ACL in the list of shares"],
)
def test_a_share_without_an_acl(relay, start_gateway, kind, listed_acl, readers):
    answers = share_answers(kind, listed_acl)
    relay.answer = lambda *call: answers.get(call)
    gateway = start_gateway(site.export(relay, "plain"))
    read = {name: outcome(gateway.client(name).contents, "/plain/f") for name in ("alice", "bob")}
    assert {name for name, text in read.items() if text == b"text"} == readers


@pytest.mark.parametrize(
    ("stub", "advice"),
    [
        # ksmbd: the level twice, no entry, and ERROR_INVALID_LEVEL.
        (struct.pack("<3I", 502, 502, 124), "ksmbd"),
        (struct.pack("<3I", 502, 0, 5), "Administrators"),
        (struct.pack("<3I", 502, 502, 0), "Samba or Windows"),
    ],
    ids=["no such level", "denied", "cut short"],
)
def test_a_share_whose_acl_is_withheld_is_not_served(relay, complaints, stub, advice):
    relay.answer = lambda *call: response(stub) if call == SHARE_GET_INFO else None
    line = complaints()
    assert advice in line
    assert "admin users" not in line


@pytest.mark.parametrize("how", SAMR_REFUSALS)
def test_a_restricted_samr_stops_the_start(relay, complaints, how):
    relay.answer = lambda pipe, _: SAMR_REFUSALS[how] if pipe == "samr" else None
    assert POLICY in complaints()


def test_samr_that_is_restricted_later_lets_nobody_new_in(relay, start_gateway):
    gateway = start_gateway(site.export(relay, "plain"))
    assert gateway.client("alice").contents("/plain/f") == b"text"
    relay.answer = lambda pipe, _: SAMR_REFUSALS["fault"] if pipe == "samr" else None
    assert status_of(gateway.client("bob").handle, "/plain/f") == Status.ACCESS
    assert POLICY in gateway.log
    relay.answer = lambda *_: None
    assert gateway.client("bob").contents("/plain/f") == b"text"
