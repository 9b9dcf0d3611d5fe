import asyncio
from contextlib import aclosing

import pytest

from gateway.common.tasks import prefetch


async def numbers(count, steps, failure=None):
    try:
        for number in range(count):
            await asyncio.sleep(0)
            yield number
        if failure:
            raise failure
    finally:
        steps.append("closed")


@pytest.mark.parametrize("most", [0, 1])
async def test_ahead_gives_every_item_and_then_the_failure(most):
    steps = []
    with pytest.raises(KeyError):  # noqa: PT012
        async for number in prefetch(numbers(3, steps, KeyError()), most):
            steps.append(number)
    assert sorted(steps, key=str) == [0, 1, 2, "closed"]


@pytest.mark.parametrize("most", [0, 1])
async def test_ahead_closes_its_source_when_it_is_given_up(most):
    steps = []
    async with aclosing(prefetch(numbers(10**9, steps), most)) as items:
        assert await anext(items) == 0
        await asyncio.sleep(0.01)
    assert steps == ["closed"]
