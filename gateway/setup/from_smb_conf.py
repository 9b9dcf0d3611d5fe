"""Exports for the shares in an smb.conf."""

import contextlib
import ipaddress
import re
from collections.abc import Mapping, Sequence

from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint
from gateway.config.schema import USER_LISTS
from gateway.setup.drafts import Draft, new_draft
from gateway.setup.gateway_settings import may_be_written
from gateway.setup.hazards import NEEDS_OWN_SESSIONS, check_settings
from gateway.setup.smb_conf import Section, SmbConf
from gateway.setup.translation import acl_kind, keys_of, user_list


def draft_from_smb_conf(
    conf: SmbConf,
    server: Endpoint,
    chosen: Sequence[str],
    clients: Sequence[str],
    acting: Mapping[str, str] | None = None,
    guests: bool = False,
) -> list[Draft]:
    """Return a draft for each share. `acting` has the keys for acting as the users, if it can."""
    for name in chosen:
        if not conf.share(name):
            known = ", ".join(share.name for share in conf.shares) or "none"
            raise SetupError(f"{conf.path} has no share {name}", f"choose from its shares: {known}")
    wanted = {name.casefold() for name in chosen}
    return [
        _draft(conf, share, server, clients, acting or {}, guests)
        for share in conf.shares
        if share.name.casefold() in wanted or not wanted
    ]


def warn_of_missing_rights(conf: SmbConf, draft: Draft, account: str) -> None:
    """Warn if smb.conf certainly denies the service account its rights.

    Who is in a group is for `check` to find out.
    """
    share = conf.share(draft.share)
    assert share
    needs = [(share, "admin users"), (conf.share("IPC$") or conf.server, "admin users")]
    if share["valid users"]:
        needs.append((share, "valid users"))
    if share["write list"] and share.is_on("read only"):
        needs.append((share, "write list"))
    for section, setting in needs:
        if not any(_may_name(word, account) for word in section.words(setting)):
            draft.report.named(setting).warn(
                f"{account} is not in `{setting}` of [{section.name}]",
                "add it there, or the gateway cannot serve the share in full",
            )


def local_host(conf: SmbConf) -> str:
    """An address of this machine on which Samba listens."""
    interfaces = conf.server.words("interfaces")
    if not (conf.server.is_on("bind interfaces only") and interfaces) or "lo" in interfaces:
        return "127.0.0.1"
    addresses = []
    for word in interfaces:
        with contextlib.suppress(ValueError):
            interface = ipaddress.ip_interface(word)
            if interface.network.num_addresses == 1 or interface.ip != interface.network[0]:
                addresses.append(interface.ip)
            elif interface.is_loopback:
                addresses.append(interface.network[1])
    if not addresses:
        raise SetupError(
            f"Samba listens only on {', '.join(interfaces)}", "give its address with --server"
        )
    return str(min(addresses, key=lambda address: not address.is_loopback))


def name_in_domain(conf: SmbConf) -> str:
    """Return the host name that joining a domain registers.

    A KDC gives no ticket for an address.
    """
    name, realm = conf.server["netbios name"], conf.server["realm"]
    if not (name and realm):
        raise SetupError(
            f"a keytab needs the server's name in the domain, and {conf.path} has no `realm`",
            "give the name with --server",
        )
    return f"{name}.{realm}".lower()


def _may_name(word: str, account: str) -> bool:
    is_indirect = word.startswith(("@", "+", "&", "S-1-")) or "%" in word
    return is_indirect or re.split(r"[\\+]", word)[-1].casefold() == account.casefold()


def _draft(
    conf: SmbConf,
    share: Section,
    server: Endpoint,
    clients: Sequence[str],
    acting: Mapping[str, str],
    guests: bool,
) -> Draft:
    draft = new_draft(server, share.name, clients)
    if not draft.is_safe:
        return draft
    with draft.filling_in():
        if share.is_per_user and not acting:
            raise SetupError(*NEEDS_OWN_SESSIONS)
        draft.keys["acl"] = acl_kind(share)
        if acting:
            draft.keys |= {**acting, **({} if may_be_written(share) else {"read_only": True})}
        else:
            draft.keys |= {key: members for key in USER_LISTS if (members := user_list(share, key))}
            if share.is_on("read only") or "write_list" in draft.keys:
                draft.keys["read_only"] = share.is_on("read only")
        draft.keys |= keys_of(conf.server, share, bool(acting))
        if guests and share.takes_guests:
            draft.keys["guests"] = True
        if share.is_on("strict rename"):
            draft.keys["watch"] = "tree"
        check_settings(draft.report, share, draft.export())
    return draft
