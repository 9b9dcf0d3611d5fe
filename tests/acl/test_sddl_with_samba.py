"""SDDL against Samba's sharesec, which reads and writes it with Samba's own code."""

import re

import pytest

from gateway.acl import sddl_aliases as aliases
from gateway.acl.descriptor import Ace, Descriptor
from gateway.acl.sddl import from_sddl, to_sddl
from tests.lab import site
from tests.lab.descriptors import DOMAIN

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def sharesec(scratch):
    with site.new_samba(scratch(), users={}, groups={}).running() as samba:
        yield lambda *arguments: samba.run("sharesec", "plain", *arguments)


def stored(sharesec):
    """From the form that spells out SIDs, and so owes nothing to SDDL."""
    found = re.findall(r"ACL:(S[-\d]+):(ALLOWED|DENIED)/([^/]+)/", sharesec("--view"))
    return [(who, int(kind == "DENIED"), flag_bits(flags)) for who, kind, flags in found]


def flag_bits(text):
    named = {"OI": 0x1, "CI": 0x2, "NP": 0x4, "IO": 0x8, "I": 0x10}
    return sum(named.get(word) or int(word, 16) for word in text.split("|"))


def test_each_reads_what_the_other_writes(sharesec):
    masks = [0x1F01FF, 0x1200A9, 0x1301BF, *(1 << bit for bit in range(32))]
    sids = [*aliases.SIDS.values(), f"{DOMAIN}-1000", "S-1-22-2-21000"]
    dacl = tuple(Ace(n % 2, n % 32, masks[n % len(masks)], sid) for n, sid in enumerate(sids))
    descriptor = Descriptor(f"{DOMAIN}-1000", "S-1-5-32-544", dacl, 0x1504)
    sharesec(f"--setsddl={to_sddl(descriptor)}")
    assert stored(sharesec) == [(ace.sid, ace.type, ace.flags) for ace in dacl]
    assert from_sddl(sharesec("--viewsddl"), DOMAIN) == descriptor


def test_aliases_mean_the_same(sharesec):
    # Samba 4.17 lacks the registry's rights, and has FA wrong.
    masks = [alias for alias in aliases.RIGHTS if alias != "FA" and not alias.startswith("K")]
    text = "D:" + "".join(f"(A;;{mask};;;WD)" for mask in masks)
    text += "".join(f"(D;;GA;;;{alias})" for alias in (*aliases.SIDS, *aliases.DOMAIN_RIDS))
    sharesec(f"--setsddl={text}")
    domain = re.search(r"S-1-5-21-[-\d]+", sharesec("--machine-sid"))[0]
    ours = from_sddl(text, domain).dacl
    assert stored(sharesec) == [(ace.sid, ace.type, ace.flags) for ace in ours]
    assert from_sddl(sharesec("--viewsddl"), domain).dacl == ours
