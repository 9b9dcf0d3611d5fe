"""Samba's `hosts allow` and `hosts deny`, worked out into plain networks for an export."""

import ipaddress
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

from gateway.config.clients import Address, Network
from gateway.config.schema import ExportConfig
from gateway.setup.gateway_settings import SERVICE_ADDRESS, USER_ADDRESS
from gateway.setup.smb_conf import Section

_EVERYWHERE: tuple[Network, ...] = (
    ipaddress.IPv4Network("0.0.0.0/0"),
    ipaddress.IPv6Network("::/0"),
)
_LOOPBACK = ("127.0.0.1", "::1")
_SETTINGS = ("hosts allow", "hosts deny")
_MAY_MATCH_AN_ADDRESS = re.compile(r"(?i)[\d.*?/]+|[\da-f.*?/]*:[\da-f.*?/:]*|[@[].*|LOCAL")


def host_keys(sections: Sequence[Section]) -> dict[str, list[str]]:
    """Return `hosts_allow` or `hosts_deny`, for the addresses that all these sections admit.

    A share's lists hold beside those of [global]. What preparing has added to them does not count.
    """
    sections = [_without_the_gateway(section) for section in sections]
    words = [word for one in sections for setting in _SETTINGS for word in one.words(setting)]
    mentioned = [network for word in (*words, *_LOOPBACK) for network in _networks(word) or ()]
    admitted, barred = list[Network](), list[Network]()
    for piece in _pieces(mentioned):
        is_admitted = all(admits(section, piece[0]) for section in sections)
        (admitted if is_admitted else barred).append(piece)
    allowing, denying = _collapsed(admitted), _collapsed(barred)
    if not denying:
        return {}
    is_shorter = allowing and len(allowing) <= len(denying)
    return {"hosts_allow": allowing} if is_shorter else {"hosts_deny": denying}


def admits_more(export: ExportConfig, than: ExportConfig) -> bool:
    """Return whether one export's host lists admit an address that another's bar."""
    networks = [network for one in (export, than) for network in one.hosts_allow + one.hosts_deny]
    addresses = (piece[0] for piece in _pieces(networks))
    return any(export.admits_host(one) and not than.admits_host(one) for one in addresses)


def host_names(section: Section) -> list[str]:
    """Return the words of the lists that are no networks, if Samba can match them."""
    words = (word for setting in _SETTINGS for word in section.words(setting))
    names = [word for word in words if word.upper() != "EXCEPT" and _networks(word) is None]
    has_look_ups = section.is_on("hostname lookups")
    return [name for name in names if has_look_ups or _MAY_MATCH_AN_ADDRESS.fullmatch(name)]


def admits(section: Section, address: Address) -> bool:
    """Return whether a section's lists admit an address. A name admits none, and may bar any."""
    allow, deny = (section.words(setting) for setting in _SETTINGS)
    names = host_names(section)
    is_allowed = _matches(allow, address, (), names)
    is_denied = _matches(deny, address, names, ())
    if allow and not deny and str(address) not in _LOOPBACK:
        return is_allowed
    return is_allowed or not is_denied


def _without_the_gateway(section: Section) -> Section:
    own = f"{SERVICE_ADDRESS} {USER_ADDRESS}"
    lists = {one: " ".join(section.words(one)).replace(own, "") for one in _SETTINGS}
    return section.with_settings(lists)


def _matches(
    words: Sequence[str], address: Address, listed: Sequence[str], excepted: Sequence[str]
) -> bool:
    """Return whether a list has the address. The names given are taken to match it."""

    def is_among(some: Sequence[str], names: Sequence[str]) -> bool:
        networks = (network for word in some for network in _networks(word) or ())
        return any(word in names for word in some) or any(address in one for one in networks)

    end = next((at for at, word in enumerate(words) if word.upper() == "EXCEPT"), len(words))
    return is_among(words[:end], listed) and not is_among(words[end:], excepted)


def _networks(word: str) -> Sequence[Network] | None:
    """Return what one word stands for. None for a name, a netgroup or a pattern."""
    if word.upper() in ("ALL", "FAIL"):
        return _EVERYWHERE
    word = re.sub(r"(?i)^::ffff:(?=\d+\.)", "", word)
    if prefix := re.fullmatch(r"((?:\d+\.){1,3})(?:\*(?:\.\*)*)?", word):
        parts = prefix[1].count(".")
        word = f"{prefix[1]}{'.'.join('0' * (4 - parts))}/{8 * parts}"
    with suppress(ValueError):
        return [ipaddress.ip_network(word, strict=False)]
    return None


def _pieces(mentioned: Sequence[Network]) -> Iterator[Network]:
    """Yield networks that cover every address, and that no mentioned one divides."""
    for everything in _EVERYWHERE:
        kind = type(everything[0])
        own = [one for one in (everything, *mentioned) if one.version == everything.version]
        edges = sorted({edge for one in own for edge in (int(one[0]), int(one[-1]) + 1)})
        for start, end in pairwise(edges):
            yield from ipaddress.summarize_address_range(kind(start), kind(end - 1))


def _collapsed(networks: Sequence[Network]) -> list[str]:
    v4 = (one for one in networks if isinstance(one, ipaddress.IPv4Network))
    v6 = (one for one in networks if isinstance(one, ipaddress.IPv6Network))
    return list(map(str, (*ipaddress.collapse_addresses(v4), *ipaddress.collapse_addresses(v6))))
