"""Owners, groups and trustees, by name under Kerberos and by number under AUTH_SYS."""

import os

import pytest

from gateway.harness.nfs_session import User
from gateway.nfs.wire.basics import Ace
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import directory, gss, site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.domain_gateway import by_keytab
from tests.lab.nfs import Client, fails_with

KEYTAB = {"keytab": "/etc/krb5.keytab"}
_READ, _GROUP = 0x120089, 0x40


def owners(client, path):
    found = client.attributes(path, Attr.OWNER, Attr.OWNER_GROUP)
    return b"%s:%s" % (found[Attr.OWNER], found[Attr.OWNER_GROUP])


def trustees(client, path):
    return [ace.who for ace in client.get(path, Attr.ACL)]


@pytest.mark.parametrize("share", ["abe", "posix"])
def test_both_forms_go_out_and_are_taken_back(domain, admin, new_folder, start_gateway, share):
    folder = new_folder(share, "staff:f", flags=INHERITABLE)
    admin.on_disk(folder).chmod(0o777)
    gateway = start_gateway(domain.files.export(share, sec="krb5:sys"), nfs=KEYTAB)
    by_name = gss.client(gateway, domain.ticket("bob"), "krb5")
    by_number = Client(gateway.session(), User(domain.unix_id("bob")))
    path, number = f"{folder}/plan", lambda name: b"%d" % domain.unix_id(name)
    by_name.put(path, b"text")
    assert owners(by_name, path) == b"bob@corp.example:domain users@corp.example"
    assert owners(by_number, path) == number("bob") + b":" + number("Domain Users")

    for client in (by_name, by_number):
        for group, form in (("eng", b"eng@CORP.example"), ("staff", number("staff"))):
            client.set(path, {Attr.OWNER: b"bob@corp.example", Attr.OWNER_GROUP: form})
            on_server = admin.descriptor(path)
            assert (on_server.owner, on_server.group) == (domain.sids["bob"], domain.sids[group])
    for attribute, who, status in (
        (Attr.OWNER, b"alice@corp.example", Status.PERM),
        (Attr.OWNER_GROUP, b"interns@corp.example", Status.PERM),
        (Attr.OWNER, b"bob@elsewhere.example", Status.BADOWNER),
        (Attr.OWNER, b"staff@corp.example", Status.BADOWNER),
        (Attr.OWNER, b"b*@corp.example", Status.BADOWNER),
        (Attr.OWNER, domain.sids["bob"].encode(), Status.BADOWNER),
    ):
        with fails_with(status):
            by_name.set(path, {attribute: who})

    more = [Ace(0, 0, _READ, b"carol@corp.example"), Ace(0, _GROUP, _READ, number("interns"))]
    by_name.set(path, {Attr.ACL: more + by_name.get(path, Attr.ACL)})
    assert {b"carol@corp.example", b"interns@corp.example"} < set(trustees(by_name, path))
    assert {number("carol"), number("interns")} < set(trustees(by_number, path))
    stored = admin.descriptor(path)
    assert {domain.sids["carol"], domain.sids["interns"]} < {ace.sid for ace in stored.dacl}
    by_name.set(path, {Attr.ACL: by_name.get(path, Attr.ACL)})
    assert admin.descriptor(path) == stored


def test_a_controllers_own_share_needs_no_uids_under_kerberos(domain, start_gateway):
    admin = domain.admin(domain.dc)
    folder = admin.new_folder("abe", "staff:f", flags=INHERITABLE)
    admin.write(f"{folder}/for-eng", b"", admin.acl("domainlocal"))
    gateway = start_gateway(
        domain.dc.export("abe", sec="krb5p"),
        credentials=by_keytab(domain),
        nfs=KEYTAB | {"owner_domain": "example.com"},
    )
    alice, bob = (gss.client(gateway, domain.ticket(name), "krb5p") for name in ("alice", "bob"))
    alice.put(f"{folder}/hers", b"text")
    assert (alice.listing(folder), bob.listing(folder)) == (["hers"], ["for-eng", "hers"])
    assert owners(bob, f"{folder}/hers") == b"alice@example.com:interns@example.com"
    alice.set(
        f"{folder}/hers", {Attr.OWNER: b"alice@example.com", Attr.OWNER_GROUP: b"staff@example.com"}
    )
    made = admin.descriptor(f"{folder}/hers")
    assert (made.owner, made.group) == (domain.sids["alice"], domain.sids["staff"])
    assert alice.listing(f"/by-user/alice{folder}") == ["hers"]
    assert "CORP\\alice has no uid and S-1-5-21" in gateway.abegate("id alice")
    readers = {
        user["account"]["name"] for user in gateway.json(f"who {folder}/for-eng") if user["read"]
    }
    assert readers == {"CORP\\bob", "CORP\\carol"}
    admin.close()


def test_a_standalone_samba_serves_the_realms_users(domain, start_samba, start_gateway):
    samba = start_samba()
    admin = Admin(samba)
    folder = admin.new_folder("posix")
    admin.on_disk(folder).chmod(0o777)
    gateway = start_gateway(
        site.export(samba, "posix", clients=["127.0.0.1(rw,sec=krb5i)"]),
        credentials=None,
        nfs=KEYTAB,
        environment=samba.environment,
    )
    alice = gss.client(gateway, domain.ticket("alice"))
    alice.put(f"{folder}/hers", b"text")
    on_disk = admin.on_disk(f"{folder}/hers").stat()
    assert (on_disk.st_uid, on_disk.st_gid) == (site.UIDS["alice"], site.UIDS["alice"])
    assert owners(alice, f"{folder}/hers") == b"alice@corp.example:alice@corp.example"
    alice.set(f"{folder}/hers", {Attr.OWNER_GROUP: b"unmapped@corp.example"})
    assert admin.on_disk(f"{folder}/hers").stat().st_gid == site.GROUPS["unmapped"].gid
    assert gss.client(gateway, domain.ticket("Administrator")).listing(folder) is None
    admin.close()


def test_a_computer_cannot_pass_for_a_person(domain, start_samba, start_gateway):
    domain.ldif(directory.new_computer("erin"))
    samba = start_samba(users=site.UIDS | {"erin": 20005})
    export = site.export(samba, "abe", clients=["127.0.0.1(sec=krb5i)"])
    gateway = start_gateway(export, credentials=None, nfs=KEYTAB, identity={"require_pac": True})

    def listing(name, options=""):
        ticket = domain.ticket("alice")
        domain.gw.run(f"kinit {options} -c {ticket} {name}", directory.PASSWORD)
        return gss.client(gateway, ticket).listing("/abe")

    assert listing("ALICE") == []
    assert listing("erin") is listing("erin", "--no-request-pac") is None
    assert "erin@CORP.EXAMPLE is anonymous: the ticket has no PAC" in gateway.log


def test_the_hosts_nss_maps_uids_and_tells_of_unix_groups(domain, admin, new_folder, start_gateway):
    domain.files.run("groupadd -g 900 onserver; gpasswd -a 'CORP\\carol' onserver")
    secret = admin.on_disk(f"{(folder := new_folder('posix'))}/secret")
    secret.touch(0o640)
    os.chown(secret, domain.unix_id("alice"), 900)
    gateway = start_gateway(
        domain.files.export("posix"), on=domain.files, identity={"mapping": "nss"}
    )
    for name, seen in {"alice": ["secret"], "bob": [], "carol": ["secret"]}.items():
        client, over_smb = (
            Client(gateway.session(), User(domain.unix_id(name))),
            domain.files.user(name),
        )
        assert client.listing(folder) == over_smb.listing(folder) == seen
        over_smb.close()
    assert owners(client, f"{folder}/secret") == b"%d:900" % domain.unix_id("alice")
