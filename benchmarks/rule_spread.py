"""How soon a rule that is set through one gateway is in force on another. Run it as root."""

import statistics
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from gateway.api import admin_pb2 as pb
from gateway.api.rules_pb2 import ABE_OFF, ABE_ON, RuleSettings
from tests.lab import site
from tests.lab.admin import Admin
from tests.lab.console import console_of
from tests.lab.postgres import Postgres

_TRIES = 20


def main() -> None:
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        enter, root = stack.enter_context, Path(name)
        samba = enter(site.new_samba(root / "samba").running())
        url = enter(closing(Postgres(root / "postgres", fsync=True))).new_database()
        first, second = (
            enter(closing(site.Gateway(root / one, [site.export(samba, "plain")], database=url)))
            for one in "ab"
        )
        admin, console = enter(closing(Admin(samba))), enter(console_of(first))
        admin.write(f"{(folder := admin.new_folder('plain'))}/his", b"", admin.acl("bob"))
        alice, spans = second.client("alice"), []
        for abe, expected in [(ABE_ON, []), (ABE_OFF, ["his"])] * (_TRIES // 2):
            assert alice.listing(folder) != expected
            started = time.monotonic()
            call = console.stub.SetRule.future(
                pb.SetRuleRequest(path=folder, settings=RuleSettings(abe=abe))
            )
            while alice.listing(folder) != expected:
                if call.done():
                    call.result()
            spans.append(1000 * (time.monotonic() - started))
            call.result()
        print(f"median {statistics.median(spans):.0f} ms, longest {max(spans):.0f} ms")


if __name__ == "__main__":
    main()
