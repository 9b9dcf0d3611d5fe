from hypothesis import given
from hypothesis import strategies as st

from gateway.common.ranges import Range, is_covered, merged, without

spans = st.builds(
    lambda at, size: Range(at, at + size, False), st.integers(0, 40), st.integers(1, 9)
)


def covered(ranges):
    return {byte for start, end, _ in ranges for byte in range(start, end)}


@given(st.lists(spans), st.lists(spans), spans)
def test_ranges_act_as_sets_of_bytes(ranges, holes, one):
    left = without(ranges, holes)
    assert covered(left) == covered(ranges) - covered(holes)
    assert all(start < end for start, end, _ in left)
    assert is_covered(one, merged(ranges)) == (covered([one]) <= covered(ranges))
    assert not is_covered(one._replace(exclusive=True), merged(ranges))
