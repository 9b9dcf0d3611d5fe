"""Stored samples of each database format, with filehandles that were issued under it.

After adding a format, record its sample as root: `python -m tests.database.sample`. An older
sample is never made again.
"""

import json
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from gateway.nfs.wire.numbers import Attr
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.console import run

SAMPLES = Path(__file__).with_name("samples")
FILES = {"/abe/team/plan": b"the plan", "/abe/team/é 1/tool": b"#!/bin/sh\n"}
FOLDERS = ["/abe/team", "/abe/team/é 1"]
CREATED = 1_700_000_000


def lay_out(admin):
    """The same files each time, but for their inode numbers, which it returns."""
    for path in FOLDERS:
        admin.make_directory(path, admin.acl("alice:f", owner="alice", flags=INHERITABLE))
    for path, content in FILES.items():
        admin.write(path, content, admin.acl("alice:f", owner="alice"))
    admin.write("/abe/team/.hidden", b"", admin.acl("alice"))
    for path in (*FILES, *FOLDERS):
        admin.set_basics(path, created=CREATED)
    return {path: admin.on_disk(path).stat().st_ino for path in (*FOLDERS, *FILES)}


def record(environment=None):
    with tempfile.TemporaryDirectory() as name:
        with site.new_samba(Path(name, "samba")).running() as samba, closing(Admin(samba)) as admin:
            inodes, exports = lay_out(admin), [site.export(samba, "abe")]
            with closing(
                site.Gateway(Path(name, "g"), exports, environment=environment)
            ) as gateway:
                state = gateway.folder / "state/state.db"
                with closing(sqlite3.connect(state)) as database:
                    (number,) = database.execute("PRAGMA user_version").fetchone()
                alice, paths = gateway.client("alice"), ["/", "/abe", *inodes]
                alice.set("/abe/team/é 1/tool", {Attr.MODE: 0o700})
                alice.set("/abe/team/plan", {Attr.UNCACHEABLE_FILE_DATA: True})
                if number > 1:  # The first had neither rules nor private views.
                    run("rule", "set", "/abe/team", "--hide", "hidden", "--config", gateway.config)
                    paths += ["/by-user/alice", "/by-user/alice/abe/team/plan"]
                issued = {
                    path: (alice.handle(path).hex(), alice.get(path, Attr.FILEID)) for path in paths
                }
        folder = SAMPLES / f"format-{number}"
        folder.mkdir(parents=True)
        shutil.copy(state, folder)
        facts = {"inodes": inodes, "handles": issued}
        (folder / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")


if __name__ == "__main__":
    record()
