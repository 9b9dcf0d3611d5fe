"""Stores the interface of the version in pyproject.toml. Run it as root, from the project's top."""

import subprocess
import sys
import tempfile
import tomllib
from contextlib import ExitStack, closing
from pathlib import Path

from tests.lab import site
from tests.lab.admin import Admin
from tests.lab.postgres import Postgres
from tests.released import interface, output

version = tomllib.loads((interface.ROOT / "pyproject.toml").read_text())["project"]["version"]
release = Path(__file__).with_name(version)
if release.exists():
    sys.exit(f"{version} is stored already; raise the version in pyproject.toml")

with ExitStack() as stack:
    top = stack.enter_context(tempfile.TemporaryDirectory(prefix="abegate-"))

    def scratch():
        return Path(tempfile.mkdtemp(dir=top, prefix=""))

    samba = stack.enter_context(site.new_samba(scratch()).running())
    admin = stack.enter_context(closing(Admin(samba)))
    postgres = stack.enter_context(closing(Postgres(scratch())))
    printed = output.printed(samba, admin, postgres, scratch)

release.mkdir()
buf = [Path(sys.executable).with_name("buf"), "build", "--exclude-source-info"]
subprocess.run([*buf, "--output", release / "api.txtpb"], cwd=interface.ROOT, check=True)
for name, lines in (("interface.txt", interface.declared()), ("json.txt", printed)):
    (release / name).write_text("".join(f"{line}\n" for line in sorted(lines)))
