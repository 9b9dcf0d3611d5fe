"""The workload's and the soak's own checks can fail."""

from tests.lab.soak import Levels, leaks


def test_steady_growth_is_a_leak_and_warming_up_is_not():
    warming = [Levels(60 + 10 * min(n, 3), 20 + n % 2, 50 + 40 * (n == 7), 9) for n in range(9)]
    assert leaks(warming) == []
    assert leaks([Levels(60 + 3 * n, 20, 50, 9) for n in range(9)]) == ["memory_mib"]
    assert leaks([Levels(60, 2 * n, 2 * n, 2 * n) for n in range(9)]) == [*Levels._fields[1:]]
