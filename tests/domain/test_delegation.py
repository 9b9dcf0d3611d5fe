"""Users' own sessions with a domain member, by constrained delegation."""

import asyncio
import json
from contextlib import AsyncExitStack

import pytest

from gateway.acl import rights
from gateway.auth.delegation import Delegation
from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.harness.nfs_session import User
from gateway.harness.samba import SERVICE_ACCOUNT
from gateway.smb import files
from gateway.smb.status import StatusError
from gateway.smb.transport.session_setup import NoTicketError, UserRefusedError
from gateway.smb.transport.tree import Target
from gateway.smb.transport.user_sessions import PoolLimits
from tests.lab import directory, random_tree, site
from tests.lab.admin import INHERITABLE
from tests.lab.directory import ANY_PROTOCOL, DNS_NAME, ENABLED, REALM, SENSITIVE
from tests.lab.domain_gateway import by_keytab
from tests.lab.nfs import Client
from tests.lab.shell import Shell
from tests.lab.user_sessions import Pool


@pytest.fixture(scope="module", autouse=True)
def _accounts(domain):
    def service_account(name, has_spn=True, control=ANY_PROTOCOL, server=domain.files.name):
        attributes = {"msDS-AllowedToDelegateTo": f"cifs/{server}"}
        attributes |= {"servicePrincipalName": f"abegate/{name}.{DNS_NAME}"} if has_spn else {}
        return directory.new_user(name, userAccountControl=ENABLED | control, **attributes)

    records = [
        service_account("delegate"),
        service_account("no-spn", has_spn=False),
        service_account("no-transition", control=0),
        service_account("elsewhere", server=f"bare.{DNS_NAME}"),
        directory.new_user("sensitive", userAccountControl=ENABLED | SENSITIVE),
        directory.new_user("temp"),
        directory.change(SERVICE_ACCOUNT, "add", "servicePrincipalName", f"abegate/gw.{DNS_NAME}"),
        directory.change(
            SERVICE_ACCOUNT, "add", "msDS-AllowedToDelegateTo", f"cifs/{domain.files.name}"
        ),
        directory.change(SERVICE_ACCOUNT, "replace", "userAccountControl", ENABLED | ANY_PROTOCOL),
        directory.new_group("temps", directory.GLOBAL, "temp"),
    ]
    with domain.network.entered():
        domain.ldif("".join(records))


@pytest.fixture
async def new_pool(domain):
    async def is_enabled(account):
        return True  # So that the KDC must refuse.

    async with AsyncExitStack() as stack:

        def make(service_account="delegate", **limits):
            credentials = Credentials(service_account, "", REALM, domain.keytab(service_account))
            target = Target(Endpoint(domain.files.name, 445), "abe", credentials)
            pool = Pool(target, Delegation(credentials), is_enabled, PoolLimits(**limits))
            stack.push_async_callback(pool.close)
            return pool

        yield make


async def may_read(pool, account, path):
    async with pool.tree(account, "abe") as tree:
        try:
            smb_path = path.removeprefix("/abe/").replace("/", "\\")
            file, _ = await files.open_file(tree, smb_path, rights.READ_DATA)
        except StatusError:
            return False
        await file.close()
        return True


async def test_a_session_has_the_rights_of_a_password_sign_in(admin, folder, smb, new_pool):
    readers = ("alice", "staff", "eng", "domainlocal", "interns", "juniors", "serverlocal")
    for reader in readers:
        admin.write(f"{folder}/{reader}", b"text", admin.acl(reader))
    pool = new_pool()
    pairs = [(account, f"{folder}/{reader}") for account in site.PEOPLE for reader in readers]
    over_smb = {(account, path): smb[account].contents(path) is not None for account, path in pairs}
    assert {pair: await may_read(pool, *pair) for pair in pairs} == over_smb
    assert set(over_smb.values()) == {True, False}


@pytest.mark.parametrize(
    ("service_account", "account", "error", "cause"),
    [
        ("delegate", "dave", UserRefusedError, "disabled"),
        ("delegate", "stranger", UserRefusedError, "unknown"),
        ("delegate", "sensitive", UserRefusedError, "marked sensitive"),
        ("no-transition", "alice", UserRefusedError, "any protocol"),
        ("elsewhere", "alice", UserRefusedError, "delegate to this service"),
        ("no-spn", "alice", NoTicketError, "no service principal name"),
    ],
)
async def test_a_refusal_names_its_cause(new_pool, service_account, account, error, cause):
    with pytest.raises(error, match=cause):
        await may_read(new_pool(service_account), account, "/abe/any")


async def test_a_lost_group_and_then_the_account_count_at_the_renewal(
    domain, admin, folder, new_pool
):
    path, pool = f"{folder}/f", new_pool(renew_seconds=0.5)
    admin.sids["temps"] = f"{admin.sids['alice'].rpartition('-')[0]}-{domain.rid('temps')}"
    admin.write(path, b"text", admin.acl("temps"))
    async with pool.tree("temp", "abe") as tree, asyncio.timeout(site.PATIENCE_SECONDS):
        assert await may_read(pool, "temp", path)
        domain.ldif(directory.change("temps", "delete", "member", directory.dn("temp")))
        while await may_read(pool, "temp", path):  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        assert tree.is_open
        domain.ldif(directory.change("temp", "replace", "userAccountControl", directory.DISABLED))
        while tree.is_open:  # noqa: ASYNC110
            await asyncio.sleep(0.1)
    with pytest.raises(UserRefusedError):
        await may_read(pool, "temp", path)


@pytest.mark.parametrize("share", ["abe", "posix"])
def test_a_gateway_that_acts_as_its_users_gives_what_samba_gives(
    domain, admin, smb, start_gateway, new_folder, share
):
    tree = random_tree.build(admin, new_folder(share), 0, domain.tree_accounts())
    random_tree.roughen(admin, tree, 0, domain.tree_accounts())
    export = domain.files.export(share, act_as="user")
    gateway = start_gateway(export, credentials=by_keytab(domain))
    session = gateway.session()
    users = {name: Client(session, User(domain.unix_id(name))) for name in site.PEOPLE}
    random_tree.compare(tree, users, smb)
    assert "gets a session" in gateway.abegate("check --verbose")


def test_the_kernels_kerberos_users_work_in_their_own_sessions(
    domain, guest, admin, start_gateway, new_folder
):
    folder = new_folder("abe", "staff:m", flags=INHERITABLE)
    start_gateway(
        domain.files.export("abe", sec="krb5p", act_as="user"),
        port=2049,
        credentials=by_keytab(domain),
        nfs={"keytab": "/etc/krb5.keytab"},
    )
    guest.run("mkdir /mnt/own; mount -t nfs4 -o sec=krb5p gw.corp.example:/abe /mnt/own")
    shell = Shell(guest, folder.replace("/abe", "/mnt/own"))
    shell.run("alice", "echo text >ours; echo text >hers")
    admin.on_disk(f"{folder}/hers").chmod(0o600)  # Which only the server sees.
    said = shell.run("bob", "flock ours cat ours; try cat hers")
    assert said.splitlines() == ["text", "Permission denied"]
    assert admin.on_disk(f"{folder}/ours").stat().st_uid == domain.unix_id("alice")


def test_the_commands_that_init_prints_are_all_that_the_domain_needs(domain, admin, folder):
    files, etc = domain.files, "/etc/abegate-prepared"
    options = f"--config {etc}/abegate.toml --smb-conf /etc/samba/smb.conf"
    wishes = f"--user prepared --share abe --state-dir {etc}/state --listen 127.0.0.1:12049"
    said = json.loads(files.run(f"abegate init --prepare-samba {options} {wishes} --json"))
    try:
        commands = [line for line in said["domain_commands"] if "sensitive" not in line]
        keytab = domain.dc.run(
            "\n".join(["set -e; cd /tmp; {", *commands, "} >&2", "base64 abegate.keytab"])
        )
        files.run(f"umask 077; base64 -d >{etc}/abegate.keytab <<E\n{keytab}E")
        checked = files.run(f"abegate check --verbose {options}")
        assert "gets a session, and the share admits them" in checked
    finally:
        files.run(f"abegate init --unprepare-samba {options}")
