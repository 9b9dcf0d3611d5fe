from contextlib import closing

import pytest

from tests.lab import containers
from tests.lab.containers import CONTAINER, Container, Switch


@pytest.fixture(scope="session")
def gateway_container(scratch):
    """Makes a container of the gateway's image on a machine."""
    build, final = containers.stages(CONTAINER / "Containerfile")
    context = containers.build_context(scratch())
    with closing(Switch(scratch, "198.51.100.1", {})) as switch:
        built = Container(switch.host, build, context)
        lock, installed = map(built.machine.path, ("/opt/build/all.lock", "/opt/abegate"))
        containers.add_locked_packages(lock, installed)
    return lambda machine: Container(machine, final, context, built)
