"""However `scripts/test` is ended, its servers end with it."""

import contextlib
import os
import select
import signal
import subprocess
from pathlib import Path

import pytest

from tests.lab import site
from tests.lab.kernel import unpacked_kernel

pytestmark = pytest.mark.slow

REPOSITORY = Path(__file__).parents[1]
SERVERS = {"smbd", "postgres", "qemu-system-x86"}
ENDLESS_TEST = """
import signal
from tests.conftest import postgres, scratch
from tests.lab import site
from tests.lab.kernel import Guest

def test_endless(postgres, scratch):
    Guest.wait = lambda _: signal.pause()
    with site.new_samba(scratch(), users={}, groups={}).running():
        Guest(scratch(), {})
"""


def descendants(ancestor):
    """Their names, by process id."""
    children = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            name, _, rest = stat.read_text().partition("(")[2].rpartition(") ")
            children.setdefault(int(rest.split()[1]), {})[int(stat.parent.name)] = name

    def below(pid):
        for child, name in children.get(pid, {}).items():
            yield child, name
            yield from below(child)

    return dict(below(ancestor))


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=lambda one: one.name)
def test_a_run_that_is_ended_leaves_no_process(scratch, tmp_path, ending):
    unpacked_kernel()
    (test := tmp_path / "test_endless.py").write_text(ENDLESS_TEST)
    site.make_reachable(temporary := scratch())
    command = [REPOSITORY / "scripts/test", "-c", REPOSITORY / "pyproject.toml", test]
    with contextlib.ExitStack() as stack:
        run = stack.enter_context(subprocess.Popen(command, env=os.environ | {"TMPDIR": temporary}))
        stack.callback(run.kill)
        site.eventually(lambda: run.poll() or SERVERS - {*descendants(run.pid).values()}, set())
        watched = {}
        for pid, name in descendants(run.pid).items():
            with contextlib.suppress(ProcessLookupError):
                watched[descriptor := os.pidfd_open(pid)] = name
                stack.callback(os.close, descriptor)
        assert {*watched.values()} >= SERVERS

        def alive():
            ended = select.select(watched, [], [], 0)[0]
            return [name for descriptor, name in watched.items() if descriptor not in ended]

        run.send_signal(ending)
        site.eventually(alive, [])
        if ending == signal.SIGTERM:
            assert run.wait() == 128 + ending
            assert list(temporary.iterdir()) == []
