"""Who a uid or a principal is, asked of real servers as the policy service asks."""

import ctypes
from contextlib import AsyncExitStack

import pytest

from gateway.acl.principal import Principal
from gateway.common.errors import UnavailableError
from gateway.common.users import KerberosUser, UnixUser
from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.config.schema import IdentityConfig
from gateway.policy.accounts import names, tokens, user_lists
from gateway.policy.accounts.idmap import IdMap
from gateway.policy.accounts.resolver import AccountResolver
from gateway.setup.signing_in import signed_in
from gateway.smb.transport.tree import Target
from tests.lab import directory, site
from tests.lab.directory import PASSWORD, REALM
from tests.lab.domain import RID_RANGE

SERVICE = Credentials("gateway", PASSWORD, "CORP")


@pytest.fixture
async def resolver(domain):
    """Opens one on a server, with keys of [identity]."""
    async with AsyncExitStack() as stack:

        async def open_resolver(server=domain.files, credentials=SERVICE, **keys):
            target = Target(
                Endpoint(getattr(server, "name", "127.0.0.1"), server.port), "IPC$", credentials
            )
            worker = await stack.enter_async_context(signed_in(target.server, credentials))
            resolver = AccountResolver(worker, target, IdentityConfig.model_validate(keys))
            stack.callback(resolver.close)
            return resolver

        yield open_resolver


async def who(resolver, user):
    if isinstance(user, str):
        user = KerberosUser(user, user.endswith(f"@{REALM}"))
    return await resolver.ask(tokens.of_user, UnixUser(user, ()) if type(user) is int else user)


async def whose(resolver, users):
    return {user: (await who(resolver, user)).name.removeprefix("CORP\\") for user in users}


def named(identity):
    return {sid for sid in identity.group_sids if not sid.startswith("S-1-22")}


@pytest.mark.parametrize("server", ["files", "dc"])
async def test_a_token_has_every_group_and_no_other(domain, resolver, server):
    here = await resolver(getattr(domain, server))
    in_both = {"S-1-1-0", "S-1-5-2", "S-1-5-11", "S-1-5-32-545", domain.sids["Domain Users"]}
    on_server = {domain.sids["serverlocal"]} if server == "files" else set()
    if server == "dc":
        in_both.add("S-1-5-32-554")  # The controller's built-in groups count there alone.
    alice, bob = await who(here, f"alice@{REALM}"), await who(here, f"bob@{REALM}")
    assert named(alice) == in_both | {domain.sids[g] for g in ("staff", "interns", "juniors")}
    assert alice.primary_group == domain.sids["interns"]
    his = {domain.sids[group] for group in ("staff", "eng", "universal", "domainlocal")}
    assert named(bob) == in_both | his | on_server


async def test_only_a_person_of_the_keytabs_realm_is_somebody(domain, resolver):
    domain.ldif(
        directory.new_user("ended", accountExpires=130_000_000_000_000_000)
        + directory.new_user("jsmith", userPrincipalName="john.smith@corp.example")
    )
    nobody = [
        *(f"{name}@{REALM}" for name in ("dave", "ended", "staff", "nobody", "CLIENT$", "")),
        *(f"{name}@{REALM}" for name in ("alice/admin", "host/client.corp.example", "CORP\\alice")),
        *(f"{name}@{REALM}" for name in ("al*", "alice)(cn=*", "cn<=z", "alice ", "alice\0")),
        f"{domain.sids['alice']}@{REALM}",
        f"alice\\@corp.example@{REALM}",
        "alice@OTHER.EXAMPLE",
        "alice@corp.example",
        "alice",
    ]
    expected = dict.fromkeys(nobody, "anonymous")
    expected |= {f"ALICE@{REALM}": "alice", f"john.smith@{REALM}": "jsmith"}
    assert await whose(await resolver(), expected) == expected


async def test_the_configuration_gives_other_principals_accounts(resolver):
    here = await resolver(
        realms={"MIT.EXAMPLE": "corp.example", "FAR.EXAMPLE": "FAR", REALM: ""},
        principals={
            f"host/build@{REALM}": "CORP\\bob",
            f"CLIENT$@{REALM}": "CLIENT$",
            f"alice/admin@{REALM}": "dave",
            f"bob/admin@{REALM}": "staff",
        },
    )
    expected = {"carol@MIT.EXAMPLE": "carol", f"host/build@{REALM}": "bob"}
    expected[f"CLIENT$@{REALM}"] = "CLIENT$"
    nobody = ["Carol@MIT.EXAMPLE", "carol@FAR.EXAMPLE", "carol/admin@MIT.EXAMPLE"]
    nobody += [f"{name}@{REALM}" for name in ("carol", "alice/admin", "bob/admin")]
    expected |= dict.fromkeys(nobody, "anonymous")
    assert await whose(here, expected) == expected


async def test_on_a_standalone_samba_the_realm_is_its_own_accounts(resolver, start_samba):
    here = await resolver(start_samba(), Credentials("gateway", site.PASSWORD))
    alice = await who(here, f"alice@{REALM}")
    assert (alice.name, alice.uid) == ("LAB\\alice", site.UIDS["alice"])
    assert alice == await who(here, site.UIDS["alice"])
    nobody = [f"{name}@{REALM}" for name in ("Alice", "staff", "system", "root", "alice/admin")]
    assert set((await whose(here, [*nobody, "alice@OTHER.EXAMPLE"])).values()) == {"anonymous"}


async def test_sid_history_counts_only_where_it_opens_files(domain, admin, folder, resolver):
    old_user, old_group = "S-1-5-21-1-2-3-1105", "S-1-5-21-1-2-3-1106"
    domain.ldif(
        directory.new_user("moved", sIDHistory=old_user)
        + directory.new_group("movers", directory.GLOBAL, "moved", sIDHistory=old_group)
    )
    for name, trustee in {"user": old_user, "group": old_group, "new": "movers"}.items():
        admin.write(f"{folder}/{name}", b"", admin.acl(domain.sids.get(trustee, trustee)))
    over_smb = domain.files.user("moved")
    assert over_smb.listing(folder) == ["new"]
    over_smb.close()
    assert not {old_user, old_group} & (await who(await resolver(), f"moved@{REALM}")).sids
    as_on_windows = await who(await resolver(sid_history=True), f"moved@{REALM}")
    assert as_on_windows.user_sids[:2] == (domain.sids["moved"], old_user)
    assert old_group in as_on_windows.group_sids


def by_sssd(sids, lower, upper, size):
    """The ids that SSSD's own library gives, set up as its AD provider sets it up."""
    sss, context = ctypes.CDLL("libsss_idmap.so.0"), ctypes.c_void_p()
    span, number = (ctypes.c_uint32 * 2)(), ctypes.c_uint32(2**32 - 1)
    home = sids[0].rpartition("-")[0].encode()
    assert not sss.sss_idmap_init(None, None, None, ctypes.byref(context))
    for setting, value in {"lower": lower, "upper": upper, "rangesize": size}.items():
        assert not getattr(sss, f"sss_idmap_ctx_set_{setting}")(context, value)
    assert not sss.sss_idmap_calculate_range(context, home, ctypes.byref(number), span)
    assert not sss.sss_idmap_add_auto_domain_ex(
        context, b"corp", home, span, home, 0, 0, None, None
    )
    for sid in sids:
        assert not sss.sss_idmap_sid_to_unix(context, sid.encode(), ctypes.byref(number))
        yield number.value


@pytest.mark.parametrize("kind", ["server", "rid", "rfc2307", "sssd", "sssd-slices", "static"])
async def test_a_mapping_gives_the_ids_of_the_sites_other_machines(
    domain, resolver, tmp_path, kind
):
    bob, eng = sids = domain.sids["bob"], domain.sids["eng"]
    by_winbind = domain.files.run(f"wbinfo --sid-to-uid {bob}; wbinfo --sid-to-gid {eng}").split()
    table = tmp_path / "ids.toml"
    table.write_text('[users]\n"Bob@corp.example" = 7\nnobody = 8\n[groups]\n"CORP\\\\eng" = 7\n')
    keys, (uid, gid) = {
        "server": ({}, map(int, by_winbind)),
        "rid": ({"range": RID_RANGE}, map(int, by_winbind)),
        "rfc2307": ({}, (site.UIDS["bob"], site.GROUPS["eng"].gid)),
        "sssd": ({}, by_sssd(sids, 200_000, 2_000_200_000, 200_000)),
        "sssd-slices": (
            {"range": "10000-900009999", "slice_size": 500},
            by_sssd(sids, 10_000, 900_010_000, 500),
        ),
        "static": ({"table": table}, (7, 7)),
    }[kind]
    here = await resolver(mapping=kind.partition("-")[0], **keys)
    expected = {bob: Principal(False, uid), eng: Principal(True, gid)}
    assert await here.ask(IdMap.principals, sids) == expected
    assert await here.ask(IdMap.sids, list(expected.values())) == expected
    assert (await who(here, f"bob@{REALM}")).uid == uid
    strangers = {0, 8, 2**32 - 1, gid} - {uid}
    assert await whose(here, [uid, *strangers]) == {uid: "bob"} | dict.fromkeys(
        strangers, "anonymous"
    )


async def test_the_first_mapping_wins_and_a_shared_uid_is_nobodys(
    domain, resolver, tmp_path, caplog
):
    domain.ldif("".join(directory.new_user(name, uidNumber=30001) for name in ("twin1", "twin2")))
    (tmp_path / "ids.toml").write_text(f'[users]\n"{domain.sids["alice"]}" = 1000\n')
    here = await resolver(mapping=["static", "rfc2307"], table=tmp_path / "ids.toml")
    expected = {1000: "alice", 20001: "anonymous", 20002: "bob", 30001: "anonymous"}
    assert await whose(here, expected) == expected
    assert "CORP\\twin1 and CORP\\twin2 have the same id 30001" in caplog.text


async def test_accounts_are_found_as_administrators_write_them(domain, resolver):
    spellings = {
        "bob": ("bob", "BOB", "corp\\bob", "bob@corp.example", "corp.example\\bob"),
        "eng": ("eng", "@eng", "@CORP\\eng"),
        "serverlocal": ("serverlocal", "FILES\\serverlocal"),
    }
    expected = {text: domain.sids[name] for name, texts in spellings.items() for text in texts}
    unknown = ["@bob", "bob@corp.elsewhere", "FILES\\bob", "b*"]
    assert await (await resolver()).ask(names.find_accounts, [*expected, *unknown]) == expected


async def test_a_controller_that_is_none_is_named_in_the_error(domain, resolver):
    here = await resolver(controllers=[domain.files.name])
    with pytest.raises(UnavailableError, match=r"no controller of corp.example answers: files\."):
        await who(here, f"bob@{REALM}")
    here = await resolver(controllers=[domain.files.name, domain.dc.name])
    assert (await who(here, f"bob@{REALM}")).name == "CORP\\bob"


async def test_a_service_account_outside_the_domain_finds_only_its_own_kind(
    domain, resolver, caplog
):
    domain.files.run("useradd -u 1500 -M carol; printf 'pw\\npw\\n' | smbpasswd -s -a 'carol'")
    try:
        here = await resolver(credentials=Credentials("carol", "pw", "FILES"))
        users = [1500, f"carol@{REALM}", domain.unix_id("bob")]
        assert list((await whose(here, users)).values()) == ["FILES\\carol", *["anonymous"] * 2]
        assert "give the gateway an account in the domain" in caplog.text
        # The same name on the server and in the domain is two people.
        assert await whose(await resolver(), users[:2]) == {1500: "FILES\\carol", users[1]: "carol"}
    finally:
        domain.files.run("smbpasswd -x carol; userdel -f carol")


async def test_user_lists_mean_what_they_mean_to_a_member(domain, resolver):
    here, sids = await resolver(), domain.sids
    texts = ["bob", "@eng", "CORP\\bob", "@CORP\\eng", "CORP\\eng", "@serverlocal"]
    qualified = [{sids["bob"]}, {sids["eng"]}, set(), {sids["serverlocal"]}]
    for key, bare in {"valid_users": [set(), set()], "invalid_users": qualified[:2]}.items():
        assert list((await here.ask(user_lists.members, key, texts)).values()) == bare + qualified
    assert await here.ask(user_lists.remedy, "eng") == "write the group as @CORP\\eng"


async def test_a_member_with_bare_names_believes_no_gid_of_the_domain(domain, resolver):
    settings = (
        "admin users = CORP+gateway\nwinbind use default domain = yes\nwinbind separator = +\n"
    )
    with domain.member("bare", {}, settings) as server:
        builtin = int(server.run("wbinfo --sid-to-gid S-1-5-32-544"))
        here, gids = await resolver(server), (domain.unix_id("interns"), builtin, 100)
        bob = await who(here, UnixUser(domain.unix_id("bob"), gids))
        assert [f"S-1-22-2-{gid}" in bob.sids for gid in gids] == [False, False, True]
        lists = await here.ask(user_lists.members, "valid_users", ["bob", "@eng", "@interns"])
        assert [bool(sids & bob.sids) for sids in lists.values()] == [True, True, False]

        server.run("kill $(cat /run/samba/winbindd.pid)")
        server.wait_until("! wbinfo --ping")
        assert (await who(here, f"bob@{REALM}")).is_anonymous
