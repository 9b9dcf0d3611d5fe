"""What `serve` and `check` say of a database that cannot be used."""

import asyncio
import json
import re
import subprocess
import sys

import pytest

from gateway.common.errors import SetupError
from gateway.config.loading import load_config
from gateway.harness.samba import free_port
from gateway.setup.database_checks import check_database
from gateway.setup.findings import Check
from tests.database.test_state import Machine
from tests.lab.postgres import PASSWORD

FAULTS = {
    "password": (PASSWORD, f"{PASSWORD}2", "authentication failed.*correct the user and password"),
    "no password": (f":{PASSWORD}", "", "authentication failed"),
    "database": (r"\d+$", "-none", "does not exist; make it with createdb"),
    "not its owner": (r"/\w+$", "/postgres", "make this user the database's owner"),
    "nobody there": (r":\d+/", ":{free}/", "that PostgreSQL is running"),
    "port": (r":\d+/", ":99999/", "correct `database`"),
    "port option": (r"@.*", f"@/a?host=127.0.0.1&port={PASSWORD}", "correct `database`"),
    "scheme": ("postgresql", "mysql", "line 2: database: that is no PostgreSQL URL"),
    "bare @": (PASSWORD, f"a@{PASSWORD}", "percent-encoded"),
    "bare /": (PASSWORD, f"1/{PASSWORD}", "percent-encoded"),
    "bare &": ("$", f"?password=a&{PASSWORD.replace('-', '_')}=b", "option that is not known"),
    "sslmode": ("$", "?sslmode=always", "`sslmode` parameter must be one of"),
    "no TLS": ("$", "?sslmode=require", "rejected SSL"),
    "certificate": ("$", "?sslmode=verify-full&sslrootcert=ca", "cannot read the sslrootcert ca"),
    "setting": ("$", "?options=-cnone%3D1", "unrecognized.*correct `database`"),
    "read-only": ("$", "?options=-cdefault_transaction_read_only%3Don", "that takes writes"),
    "passfile": ("$", "?passfile=none", "cannot read the passfile none"),
}


@pytest.fixture(scope="module")
def url(postgres):
    """It stays empty."""
    return postgres.new_database()


def findings(machine):
    found = []
    asyncio.run(check_database(Check(found.append), load_config(machine.config)))
    return [(finding.outcome, finding.detail) for finding in found]


def abegate(machine, *words, before="pass"):
    program = f"import sys; {before}; from gateway.cli.main import main; main()"
    command = [sys.executable, "-c", program, *words, "--config", machine.config]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert PASSWORD not in done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_the_password_is_not(scratch, url, fault):
    pattern, replacement, cause = FAULTS[fault]
    machine = Machine(scratch(), re.sub(pattern, replacement.format(free=free_port()), url))
    with pytest.raises(SetupError, match=cause) as caught:
        machine.start()
    assert not re.search(PASSWORD.replace("-", "."), str(caught.value))


def test_the_commands_say_it_in_one_line(scratch, url):
    machine = Machine(scratch(), url.replace(PASSWORD, f"{PASSWORD}2"))
    machine.config.chmod(0o644)
    (machine.folder / "gateway.cred").unlink()  # So that no SMB server is tried.
    warning, error = abegate(machine, "serve").splitlines()
    assert f"everybody can read the database's password in {machine.config}" in warning
    assert error.startswith("abegate: cannot use postgresql://127.0.0.1")
    found = {f["check"]: f["outcome"] for f in json.loads(abegate(machine, "check", "--json"))}
    assert (found["database"], found["database password"]) == ("failed", "warning")
    said = abegate(machine, "serve", before="sys.modules['asyncpg'] = None")
    assert said.endswith("needs the asyncpg package; install abegate with the extra `postgres`\n")


def test_a_passfile_keeps_the_password_out_of_the_configuration(scratch, postgres):
    url, passfile = postgres.new_database(), scratch() / "pgpass"
    passfile.write_text(f"*:*:*:abegate:{PASSWORD}\n")
    machine = Machine(scratch(), url.replace(f":{PASSWORD}", "") + f"?passfile={passfile}")
    machine.config.chmod(0o644)
    passfile.chmod(0o644)
    exposure = f"everybody can read the database's password in {passfile}"
    assert findings(machine) == [("failed", exposure)]
    passfile.chmod(0o440)  # As systemd and Kubernetes hand secrets over.
    assert machine.start() == []
    ((outcome, detail),) = findings(machine)
    assert (outcome, detail.endswith("holds the state")) == ("ok", True)
    assert [outcome for outcome, _ in findings(machine.use(None))] == ["failed"]


def test_check_changes_nothing(scratch, postgres, url):
    machine, before = Machine(scratch(), url), postgres.dump(url)
    ((outcome, detail),) = findings(machine)
    assert (outcome, detail.endswith("is ready for a first start")) == ("ok", True)
    assert (postgres.dump(url), machine.state.exists()) == (before, False)
    machine.use(None).start()
    ((outcome, detail),) = findings(machine.use(url))
    assert (outcome, "have not been moved" in detail) == ("failed", True)


def test_a_newer_format_is_refused_untouched(scratch, postgres):
    old = Machine(scratch())
    old.start()
    (machine := Machine(scratch(), url := postgres.new_database())).start()
    postgres.sql("UPDATE format SET version = 999", url)
    before, cause = postgres.dump(url), "has format 999, and this release knows only up to"
    for action in (machine.start, lambda: machine("backup", machine.folder / "copy")):
        with pytest.raises(SetupError, match=cause):
            action()
    with pytest.raises(SetupError, match=cause):
        old.use(url)("move")
    assert cause in findings(machine)[0][1]
    assert postgres.dump(url) == before


def test_a_database_of_another_kind_is_refused(scratch, postgres):
    postgres.sql("SET ROLE abegate; CREATE TABLE files ()", url := postgres.new_database())
    with pytest.raises(SetupError, match="a database of its own"):
        Machine(scratch(), url).start()
    postgres.sql("CREATE DATABASE latin OWNER abegate ENCODING LATIN1 TEMPLATE template0")
    with pytest.raises(SetupError, match="has the encoding LATIN1"):
        Machine(scratch(), re.sub(r"\w+$", "latin", url)).start()
