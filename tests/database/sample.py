"""Stored samples of each database format, with filehandles that were issued under it.

After adding a format, record its sample as root: `python -m tests.database.sample`, with the
word `postgres` for one of PostgreSQL's. An older sample is never made again.
"""

import json
import shutil
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from gateway.database.migrations import STEPS
from gateway.database.postgres.migrations import STEPS as POSTGRES_STEPS
from gateway.nfs.wire.numbers import Attr
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.console import run
from tests.lab.postgres import Postgres

SAMPLES = Path(__file__).with_name("samples")
FILES = {"/abe/team/plan": b"the plan", "/abe/team/é 1/tool": b"#!/bin/sh\n"}
FOLDERS = ["/abe/team", "/abe/team/é 1"]
# Its ACL is the same on every server, as a remembered mode needs.
SHARED = "/abe/shared"
CREATED = 1_700_000_000


def lay_out(admin):
    """The same files each time, but for their inode numbers, which it returns."""
    for path in FOLDERS:
        admin.make_directory(path, admin.acl("alice:f", owner="alice", flags=INHERITABLE))
    for path, content in FILES.items():
        admin.write(path, content, admin.acl("alice:f", owner="alice"))
    admin.write("/abe/team/.hidden", b"", admin.acl("alice"))
    admin.make_directory(SHARED, admin.acl("everyone:f", owner="alice"))
    for path in (*FILES, *FOLDERS, SHARED):
        admin.set_basics(path, created=CREATED)
    return {path: admin.on_disk(path).stat().st_ino for path in (*FOLDERS, *FILES, SHARED)}


def issue_handles(gateway, paths):
    alice = gateway.client("alice")
    alice.set("/abe/team/é 1/tool", {Attr.MODE: 0o700})
    alice.set("/abe/team/plan", {Attr.UNCACHEABLE_FILE_DATA: True})
    alice.set(SHARED, {Attr.MODE: 0o2775})
    run("rule", "set", "/abe/team", "--hide", "hidden", "--config", gateway.config)
    paths = ["/", "/abe", *paths, "/by-user/alice", "/by-user/alice/abe/team/plan"]
    return {path: (alice.handle(path).hex(), alice.get(path, Attr.FILEID)) for path in paths}


def record(on_postgres):
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        samba = stack.enter_context(site.new_samba(Path(name, "samba")).running())
        inodes = lay_out(stack.enter_context(closing(Admin(samba))))
        postgres = on_postgres and stack.enter_context(closing(Postgres(Path(name, "postgres"))))
        url, exports = postgres and postgres.new_database(), [site.export(samba, "abe")]
        with closing(site.Gateway(Path(name, "g"), exports, database=url)) as gateway:
            facts = {"inodes": inodes, "handles": issue_handles(gateway, inodes)}
            facts["shared mode"] = gateway.client("alice").get(SHARED, Attr.MODE)
        if postgres:
            (folder := SAMPLES / f"postgres-{len(POSTGRES_STEPS)}").mkdir()
            (folder / "dump.sql").write_text(postgres.dump(url))
        else:
            (folder := SAMPLES / f"format-{len(STEPS)}").mkdir()
            shutil.copy(gateway.folder / "state/state.db", folder)
        (folder / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")


if __name__ == "__main__":
    record(sys.argv[1:] == ["postgres"])
