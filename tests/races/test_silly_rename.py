"""A file that is removed while it is open leaves nothing behind, whoever dies meanwhile."""

import itertools
from contextlib import closing, suppress

import pytest

from gateway.acl import rights
from gateway.nfs.wire.numbers import Status
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.nfs import status_of
from tests.lab.site import eventually
from tests.races.relay import Stepper

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]


def others_in(admin, folder):
    return [path.name for path in admin.on_disk(folder).iterdir() if path.name != "f"]


@pytest.mark.long
def test_the_gateway_is_killed_before_each_request(admin, start_gateway):
    with closing(Stepper(admin.samba.port)) as relay:
        gateway = start_gateway(site.export(relay, "plain"))
        for step in itertools.count():
            folder = admin.new_folder("plain", "everyone:f", flags=INHERITABLE)
            admin.write(path := f"{folder}/f", b"text")
            alice = gateway.client("alice")
            alice.handle(path)
            with (
                admin.opened(path, rights.READ),
                relay.stepping({step: gateway.server.kill}) as requests,
                suppress(OSError, EOFError),
            ):
                alice.remove(path)
            eventually(lambda folder=folder: others_in(admin, folder), [])
            if step >= len(requests):
                break
            gateway.server.start()
    assert step > 3
    assert not admin.on_disk(path).exists()


def test_smbd_is_killed_before_the_last_close(start_samba, start_gateway):
    samba = start_samba()
    with closing(Admin(samba)) as admin:
        folder = admin.new_folder("plain", "everyone:f", flags=INHERITABLE)
    alice = start_gateway(site.export(samba, "plain")).client("alice")
    alice.create(f"{folder}/f")
    assert status_of(alice.remove, f"{folder}/f") is Status.OK
    assert others_in(admin, folder)
    samba.stop()
    samba.start()
    eventually(lambda: others_in(admin, folder), [])
