"""The fields that each command really prints with --json, as lines like those of `interface`."""

import json
import os
import shlex
import subprocess
import sys
from contextlib import closing

from click.testing import CliRunner

from gateway.cli.main import abegate
from gateway.common import dos
from tests.lab import site
from tests.lab.nfs import status_of

_DENIALS = "state/audit/denials.jsonl"
_KINDS = {bool: "true or false", int: "a number", float: "a number", str: "text"}


def fields(value, path=""):
    """A null says only that the field exists."""
    yield f"{path or '.'} exists"
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from fields(inner, f"{path}.{key}")
    elif isinstance(value, list):
        yield f"{path or '.'} is a list"
        for inner in value:
            yield from fields(inner, f"{path}[]")
    elif value is not None:
        yield f"{path} is {_KINDS[type(value)]}"


class _Transcript:
    def __init__(self):
        self.lines = set()

    def run(self, command, arguments="", config=None):
        words = [*command.split(), *shlex.split(arguments), "--json"]
        words += ["--config", str(config)] if config else []
        typed = site.PASSWORD + "\n"
        if command in ("check", "init", "demo"):  # These change how their process logs, or more.
            program = [sys.executable, "-P", "-m", "gateway", *words]
            text = subprocess.run(program, input=typed, stdout=subprocess.PIPE, text=True).stdout
        else:
            text = CliRunner().invoke(abegate, words, input=typed, catch_exceptions=False).stdout
        values = list(map(json.loads, text.splitlines() if command == "audit" else [text]))
        for value in values:
            name = f"{command} ({value['event']})" if command == "audit" else command
            self.lines |= {f"abegate {name} --json: {fact}" for fact in fields(value)}
        return values[-1]


def printed(samba, admin, postgres, scratch):
    transcript = _Transcript()
    folder = admin.new_folder("abe", "everyone:m")
    for name, acl in {"open": "everyone:m", "closed": "bob", "offline": "everyone"}.items():
        admin.write(f"{folder}/{name}", b"text", admin.acl(acl))
    os.setxattr(admin.on_disk(f"{folder}/offline"), "user.DOSATTRIB", b"0x%x\0" % dos.OFFLINE)
    # The list makes `verify` find a difference.
    exports = [site.export(samba, "abe", read_list=["bob"])]
    with closing(site.Gateway(scratch(), exports)) as gateway:
        _administer(transcript, gateway, folder)
    url = postgres.new_database()
    config = site.write_config(gateway.folder, exports, database=url)
    transcript.run("state move", config=config)
    with closing(site.Gateway(gateway.folder, exports, database=url)) as gateway:
        gateway.session()
        site.eventually(lambda: bool(transcript.run("status", config=config)["cluster"]), True)
        transcript.run("check", config=config)
    (smb_conf := scratch() / "smb.conf").write_text(
        "[homes]\n[team]\npath = /srv\nfollow symlinks = no\nstrict rename = yes\nlocking = no\n"
        "valid users = a\ninvalid users = b\nread list = c\nwrite list = d\n"
    )
    transcript.run("init", f"--smb-conf {smb_conf} --user gateway", scratch() / "abegate.toml")
    transcript.run("demo")
    return transcript.lines


def _administer(transcript, gateway, folder):
    def run(command, arguments=""):
        return transcript.run(command, arguments, gateway.config)

    alice, file, rules = gateway.client("alice"), f"{folder}/open", gateway.folder / "rules.toml"
    alice.lock(file, alice.open(alice.handle(file), 3), 0, 1)
    status_of(alice.handle, f"{folder}/closed")
    site.eventually(lambda: "denied" in (gateway.folder / _DENIALS).read_text(), True)
    for command in ("status", "flush"):
        run(command)
    run("verify", f"{folder} --as bob --password-stdin")
    for path in (folder, file):
        run("explain", f"{path} --as alice")
        run("attr get", path)
        run("attr set", f"{path} archive=on")
    run("ls", f"{folder} --as alice")
    run("who", file)
    run("id", "alice")
    run("acl get", file)
    run("acl set", f"{file} --add allow:carol:modify")
    settings = "--abe on --hide hidden --except bob --offline deny --uncacheable-files *.db"
    run("rule set", f"{folder} {settings}")
    run("rule list")
    CliRunner().invoke(abegate, ["rule", "export", str(rules), "--config", str(gateway.config)])
    run("rule remove", folder)
    run("rule import", str(rules))
    run("clients", f"--evict {run('clients')[0]['id']}")
    run("audit")
    run("state backup", str(gateway.folder / "backup.db"))
