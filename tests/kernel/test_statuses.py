"""Statuses to which Linux reacts in ways of its own."""

import pytest

from gateway.harness.gateway_process import GatewayProcess
from gateway.nfs.wire import names
from gateway.nfs.wire.numbers import Status
from tests.lab import site
from tests.lab.nfs import outcome

pytestmark = pytest.mark.slow


def test_a_name_that_is_refused_leaves_the_mount_sending_numeric_ids(inside, admin, team):
    admin.write(f"{team}/f", b"", admin.acl("alice:f", owner="alice", group="eng"))
    shell = inside(team, options="vers=4.2,nosharecache")
    said = shell.run(
        "alice",
        r"""bad=$'a\uf022b'
        try touch $bad; try mkdir $bad; try ln f $bad; try ln -s f $bad; try /busybox mv f $bad
        try cat $bad; try stat $bad; try chgrp 21000 f""",
    )
    assert said.splitlines() == 5 * ["Invalid argument"] + 2 * ["No such file or directory"] + [
        "ok"
    ]
    assert admin.descriptor(f"{team}/f").group == admin.sids["staff"]
    # With no id mapper to ask, this guest would go on sending numbers even so.
    assert "Reenabling the idmapper" not in shell("dmesg")


def test_a_fifo_that_the_client_has_never_seen_opens(inside, alice, team):
    for name in ("plain", "created", "unfollowed"):
        alice.make(f"{team}/{name}", names.Fifo(), mode=0o666)
    alice.make(f"{team}/socket", names.Socket(), mode=0o666)
    said = inside(team).python(
        "alice",
        """
        import os
        for name, flags in ("plain", 0), ("created", os.O_CREAT), ("unfollowed", os.O_NOFOLLOW):
            fifo = os.open(name, os.O_RDWR | flags)
            os.write(fifo, name.encode())
            print(os.read(fifo, 99).decode())
        try:
            os.open("socket", os.O_RDWR)
        except OSError as error:
            print(error.strerror)
        """,
    )
    assert said.splitlines() == ["plain", "created", "unfollowed", "No such device or address"]


def test_open_files_are_written_and_closed_while_the_policy_service_is_down(
    inside, admin, team, scratch, start_gateway
):
    folder, export = scratch(), site.export(admin.samba, "abe")
    where = {"connect": f"unix:{folder}/p.sock"}
    service = GatewayProcess(site.write_config(folder, [export], policy=where), "policy", "serve")
    admin.write(f"{team}/old", b"old\n")
    try:
        gateway = start_gateway(export, policy=where)
        shell, bob = inside(team, gateway=gateway), gateway.client("bob")
        shell.start(
            "alice",
            """exec 3<old 4>>new; flock 4; stat -c '%a %u' - <&4; pause down
            echo line >&4; cat <&3; stat --cached=never -c '%a %u %s' - <&4
            exec 3<&- 4>&-; pause closed""",
        )
        with shell.guest.paused("down"):
            service.stop()
            site.eventually(lambda: outcome(bob.listing, team), Status.DELAY)
        with shell.guest.paused("closed", seconds=60):
            assert f"{team[5:]}/old" not in admin.samba.run("smbstatus", "--locks")
            service.start()
        before, *rest = shell.guest.finish().splitlines()
        assert rest == ["old", f"{before} 5"]
        assert admin.on_disk(f"{team}/new").read_text() == "line\n"
    finally:
        service.kill()
