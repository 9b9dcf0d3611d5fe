"""Samba's `hosts allow` and `hosts deny`, worked out into plain networks for an export."""

import ipaddress
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

from gateway.config.clients import Address, Network
from gateway.setup.smb_conf import Section

_EVERYWHERE: tuple[Network, ...] = (
    ipaddress.IPv4Network("0.0.0.0/0"),
    ipaddress.IPv6Network("::/0"),
)
_LOOPBACK = ("127.0.0.1", "::1")
_SETTINGS = ("hosts allow", "hosts deny")


def host_keys(sections: Sequence[Section]) -> dict[str, list[str]]:
    """Return `hosts_allow` or `hosts_deny`, for the addresses that all these sections admit.

    A share's lists hold beside those of [global]. A host's name admits nobody, and bars everybody
    if Samba looks names up.
    """
    words = [word for one in sections for setting in _SETTINGS for word in one.words(setting)]
    mentioned = [network for word in (*words, *_LOOPBACK) for network in _networks(word) or ()]
    admitted, barred = list[Network](), list[Network]()
    for piece in _pieces(mentioned):
        is_admitted = all(_admits(section, piece[0]) for section in sections)
        (admitted if is_admitted else barred).append(piece)
    allowing, denying = _collapsed(admitted), _collapsed(barred)
    if not denying:
        return {}
    is_shorter = allowing and len(allowing) <= len(denying)
    return {"hosts_allow": allowing} if is_shorter else {"hosts_deny": denying}


def host_names(section: Section) -> list[str]:
    """Return the words of the lists that are no addresses, if Samba can match them."""
    words = (word for setting in _SETTINGS for word in section.words(setting))
    names = [word for word in words if word.upper() != "EXCEPT" and _networks(word) is None]
    return names if section.is_on("hostname lookups") else []


def _admits(section: Section, address: Address) -> bool:
    allow, deny = (section.words(setting) for setting in _SETTINGS)
    names_count = section.is_on("hostname lookups")
    is_allowed = _matches(allow, address, False, names_count)
    is_denied = _matches(deny, address, True, names_count)
    if allow and not deny and str(address) not in _LOOPBACK:
        return is_allowed
    return is_allowed or not is_denied


def _matches(words: Sequence[str], address: Address, in_doubt: bool, names_count: bool) -> bool:
    """Return whether a list has the address. `in_doubt` is the answer for a host's name."""
    end = next((at for at, word in enumerate(words) if word.upper() == "EXCEPT"), len(words))
    is_listed = any(
        in_doubt and names_count if networks is None else any(address in one for one in networks)
        for networks in map(_networks, words[:end])
    )
    return is_listed and not _matches(words[end + 1 :], address, not in_doubt, names_count)


def _networks(word: str) -> Sequence[Network] | None:
    """Return what one word stands for. None for a name, a netgroup or a pattern of names."""
    if word.upper() == "ALL":
        return _EVERYWHERE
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
