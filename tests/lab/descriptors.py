"""Hypothesis strategies for whatever a descriptor of allow and deny entries can hold."""

import struct

from hypothesis import strategies as st

from gateway.acl import descriptor, rights, sddl_aliases
from gateway.acl.descriptor import Ace, Descriptor
from gateway.acl.sid import EVERYONE, pack_sid

DOMAIN = "S-1-5-21-1-2-3"

_words = st.integers(0, 2**32 - 1)
sids = st.one_of(
    st.sampled_from([*sddl_aliases.SIDS.values(), *(f"{DOMAIN}-{rid}" for rid in (513, 1000))]),
    st.builds(
        lambda authority, parts: "-".join(map(str, ("S-1", authority, *parts))),
        st.integers(0, 2**48 - 1),
        st.lists(_words, max_size=15),
    ),
)
_sets = st.sampled_from([0, rights.READ, rights.WRITE, rights.RUN, rights.MODIFY, rights.ALL])
masks = st.one_of(_words, _sets, st.builds(lambda a, bit: a ^ 1 << bit, _sets, st.integers(0, 31)))
entries = st.builds(Ace, st.sampled_from([0, 1]), st.integers(0, 255), masks, sids)
_controls = st.sets(st.sampled_from([descriptor.DACL_PROTECTED, descriptor.DACL_AUTO_INHERITED]))
_accounts = st.none() | sids
descriptors = st.builds(Descriptor, _accounts, _accounts, st.none(), st.just(0)) | st.builds(
    Descriptor,
    _accounts,
    _accounts,
    st.none() | st.lists(entries, max_size=6).map(tuple),
    _controls.map(lambda flags: descriptor.DACL_PRESENT | sum(flags)),
)


def special_entry(ace_type):
    body = pack_sid(EVERYONE) + b"artx"
    whole = struct.pack("<BBHI", ace_type, 0, 8 + len(body), rights.READ) + body
    return Ace(ace_type, 0, rights.READ, EVERYONE, whole)
