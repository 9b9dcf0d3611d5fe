"""The real kernel, with rpc.gssd, against a gateway in the domain."""

import hashlib
import itertools
import random

import pytest

from gateway.acl import rights
from gateway.nfs.wire.numbers import Op
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.capture import capturing
from tests.lab.domain import NFS_PRINCIPAL, RID_RANGE
from tests.lab.domain_gateway import by_keytab
from tests.lab.shell import Shell

FLAVORS = ("krb5", "krb5i", "krb5p")
LARGE = random.Random(0).randbytes(3 * 2**20 + 1)
SP4_MACH_CRED = "1"
_numbers = itertools.count()


@pytest.fixture
def serve(domain, start_gateway):
    return lambda sec: start_gateway(
        domain.files.export("abe", sec=sec),
        port=2049,
        credentials=by_keytab(domain),
        nfs={"keytab": "/etc/krb5.keytab"},
        identity={"mapping": "rid", "range": RID_RANGE},
    )


@pytest.fixture
def team(new_folder):
    return new_folder("abe", "staff:m eng:m", flags=INHERITABLE)


def mount(guest, path, options):
    where = f"/mnt/{next(_numbers)}"
    guest.run(f"mkdir {where}; mount -t nfs4 -o {options} gw.corp.example:{path} {where}")
    return where


def inside(guest, folder, options):
    return Shell(guest, mount(guest, "/abe", options) + folder.removeprefix("/abe"))


def flavor_of(shell):
    return shell(f"findmnt -no options {shell.mount_point} | grep -o 'sec=[^,]*'").strip()


def holds_a_lock(admin, path):
    with admin.opened(path, rights.READ | rights.WRITE) as opened:
        return not admin.try_lock(opened, 0, 1)


@pytest.mark.parametrize("flavor", FLAVORS)
def test_users_get_their_own_listings_and_files(domain, guest, serve, admin, smb, team, flavor):
    for name, readers in {"a": "juniors", "b": "staff", "c": "serverlocal"}.items():
        admin.write(f"{team}/{name}", b"", admin.acl(readers))
    (guest.job / "large").write_bytes(LARGE)
    serve(flavor)
    shell = inside(guest, team, f"sec={flavor}")
    assert flavor_of(shell) == f"sec={flavor}"

    private = mount(guest, "/by-user", f"sec={flavor}")
    for name, seen in {"alice": ["a", "b"], "bob": ["b", "c"]}.items():
        assert smb[name].listing(team) == seen
        assert shell.run(name, f"ls; ls {private}/{name}{team}").split() == 2 * seen
    assert shell.run("bob", f"try ls {private}/alice") == "Permission denied\n"

    shell.run("alice", "cp /job/large alices")
    shell.run("bob", "echo text >bobs; chgrp eng bobs")
    assert smb["alice"].contents(f"{team}/alices") == LARGE
    assert smb["bob"].contents(f"{team}/bobs") == b"text\n"
    for file, names in {"alices": ("alice", "interns"), "bobs": ("bob", "eng")}.items():
        descriptor = admin.descriptor(f"{team}/{file}")
        assert [descriptor.owner, descriptor.group] == [domain.sids[name] for name in names]
    # The private view has inodes of its own, so nothing here comes from the client's cache.
    said = shell.run("bob", f"cd {private}/bob{team}; sha256sum <alices; ls -l alices bobs")
    checksum, *files = (line.split() for line in said.splitlines())
    assert checksum[0] == hashlib.sha256(LARGE).hexdigest()
    assert [file[2:4] for file in files] == [["alice", "interns"], ["bob", "eng"]]


def test_a_mount_finds_its_flavor_and_no_other_way_in(guest, serve, admin, team):
    admin.write(f"{team}/file", b"text\n", admin.acl("everyone"))
    serve("krb5i:krb5p")
    for flavor in ("sys", "krb5"):
        with pytest.raises(AssertionError, match="Operation not permitted"):
            mount(guest, "/abe", f"sec={flavor}")
    shell = inside(guest, team, "rw")
    assert flavor_of(shell) == "sec=krb5i"
    assert shell.run("alice", "cat file") == "text\n"
    # carol has no ticket, and root is the machine.
    for who in ("carol", ""):
        said = shell(f"{who} cat $D/file 2>&1 || :; {who} ls $D 2>&1 || :")
        assert [line.rpartition(": ")[2] for line in said.splitlines()] == 2 * ["Permission denied"]


@pytest.mark.parametrize(("flavor", "is_readable"), [("krb5i", True), ("krb5p", False)])
def test_only_krb5p_hides_names_and_contents(
    guest, serve, admin, team, tmp_path, flavor, is_readable
):
    admin.write(f"{team}/listed-name", b"content-read", admin.acl("alice"))
    gateway = serve(flavor)
    with capturing(tmp_path / "nfs.pcapng", gateway.port, interface="any") as capture:
        shell = inside(guest, team, f"sec={flavor}")
        said = shell.run("alice", "ls; cat listed-name; echo content-written >created-name")
    assert said == "listed-name\ncontent-read"
    packets = capture.path.read_bytes()
    for secret in (b"listed-name", b"content-read", b"created-name", b"content-written"):
        assert (secret in packets) == is_readable, secret
    assert capture.fields("_ws.malformed", "frame.number") == []


def test_the_machine_closes_and_unlocks_after_a_ticket_expires(guest, serve, admin, team, tmp_path):
    gateway = serve("krb5i")
    with capturing(tmp_path / "nfs.pcapng", gateway.port, interface="any") as capture:
        shell = inside(guest, team, "sec=krb5i")
    granted = f"rpc.msgtyp==1 && nfs.opcode=={Op.EXCHANGE_ID:d}"
    assert set(capture.fields(granted, "nfs.exchange_id.state_protect")) == {SP4_MACH_CRED}

    # Straight for the service, since Samba gives nothing for so short a ticket-granting ticket.
    guest.kinit("carol", f"-l 15s -S {NFS_PRINCIPAL}")
    shell.start(
        "carol",
        """exec 3>file; flock 3
        while touch probe 2>/dev/null; do sleep 1; done
        sleep 1; if klist -s; then echo refused too soon; exit 1; fi
        pause expired
        exec 3>&-; kdestroy""",
    )
    with guest.paused("expired"):
        assert holds_a_lock(admin, f"{team}/file")
        assert [len(client["opens"]) for client in gateway.json("clients")] == [1]
    guest.finish()
    site.eventually(lambda: [len(client["opens"]) for client in gateway.json("clients")], [0])
    assert not holds_a_lock(admin, f"{team}/file")


def test_an_open_file_and_its_lock_outlast_a_restart(guest, serve, admin, team):
    gateway = serve("krb5p")
    shell = inside(guest, team, "sec=krb5p")
    shell.start(
        "alice",
        """exec 3>file; flock 3; echo before >&3; sync file
        pause restart
        echo after >&3; sync file
        pause check""",
    )
    with guest.paused("restart"):
        gateway.restart()
    with guest.paused("check"):
        assert holds_a_lock(admin, f"{team}/file")
    guest.finish()
    assert shell.run("bob", "cat file") == "before\nafter\n"
