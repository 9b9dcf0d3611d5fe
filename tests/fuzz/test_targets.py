"""The fuzz targets without atheris: random bytes, and damaged seeds."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fuzz.targets import TARGETS

each_target = pytest.mark.parametrize("target", TARGETS.values(), ids=TARGETS)

LIMITS = st.sampled_from([b"\0", b"\xff", bytes(4), b"\xff" * 4])
EDITS = st.lists(st.tuples(st.integers(0, 2**16), st.binary(max_size=4) | LIMITS), min_size=1)


def damaged(seed, edits):
    """An edit overwrites, or with no bytes cuts off the rest."""
    for place, new in edits[:3]:
        place %= len(seed) + 1
        seed = seed[:place] + (new and new + seed[place + len(new) :])
    return seed


@each_target
def test_seeds_get_through_the_parser(target):
    accepted = [target.run(seed) for seed in target.seeds()]
    assert accepted.count(True) > len(accepted) / 2


@each_target
def test_the_properties_hold(target):
    @settings(max_examples=60)
    @given(st.binary(max_size=200), st.sampled_from(target.seeds()), EDITS)
    def hold(noise, seed, edits):
        target.run(noise)
        target.run(damaged(seed, edits))

    hold()
