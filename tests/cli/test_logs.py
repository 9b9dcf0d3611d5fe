"""The forms of the log."""

import json
import logging
import os
import re
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from gateway.cli.logs import start_logging
from gateway.common.errors import SetupError
from gateway.common.text import escape_controls
from gateway.config.loading import load_config
from gateway.config.schema import LogConfig
from gateway.harness.samba import free_port
from tests.lab import site
from tests.lab.console import HOSTILE

log = logging.getLogger("gateway.part")


@pytest.fixture
def logged(capfd, monkeypatch):
    """Gives the lines of a note, a warning and a failure, the last two with others' text."""
    monkeypatch.delenv("JOURNAL_STREAM", raising=False)
    for logger in (logging.root, log.parent):
        monkeypatch.setattr(logger, "handlers", [])
        monkeypatch.setattr(logger, "level", logger.level)

    def lines(**settings):
        start_logging(LogConfig(**settings))
        logging.getLogger("library").info("a secret")
        log.debug("detail")
        log.info("note")
        log.warning("about %s", HOSTILE + "\udcff")
        log.error("failed", exc_info=ValueError(HOSTILE))
        found = capfd.readouterr().err.removesuffix("\n").split("\n")
        assert all(line.isprintable() for line in found)
        return found

    yield lines
    logging.captureWarnings(False)
    log.parent.setLevel(logging.NOTSET)


def test_text(logged):
    note, warning, failure, *rest = logged()
    assert re.fullmatch(r"[-0-9]{10} [:0-9]{8},\d{3} INFO note", note)
    assert warning.endswith(f" WARNING about {escape_controls(HOSTILE)}\\udcff")
    assert failure.endswith(" ERROR failed")
    assert [line[:8] for line in rest] == ["  ValueE", "  forged"]


def test_json(logged):
    before = datetime.now(UTC).replace(microsecond=0)
    note, warning, failure = map(json.loads, logged(format="json"))
    assert before <= datetime.fromisoformat(note.pop("time")) <= datetime.now(UTC)
    assert note == {"level": "info", "logger": "gateway.part", "message": "note"}
    assert warning["message"] == f"about {escape_controls(HOSTILE)}\\udcff"
    assert failure["exception"].startswith("ValueError: x\\x1b[2J")


@pytest.mark.parametrize(
    ("level", "count"), [("debug", 4), ("info", 3), ("warning", 2), ("error", 1)]
)
def test_levels(logged, level, count):
    levels = [json.loads(line)["level"] for line in logged(format="json", level=level)]
    assert levels == ["debug", "info", "warning", "error"][-count:]


def test_the_journal_gets_priorities_and_no_times(logged, monkeypatch):
    stream = os.fstat(sys.stderr.fileno())
    monkeypatch.setenv("JOURNAL_STREAM", f"{stream.st_dev}:{stream.st_ino}")
    lines = logged(level="debug")
    assert lines[:2] == ["<7>DEBUG detail", "<6>INFO note"]
    assert [line[:3] for line in lines[2:]] == ["<4>", "<3>", "<3>", "<3>"]
    monkeypatch.setenv("JOURNAL_STREAM", f"{stream.st_dev}:{stream.st_ino + 1}")
    assert not logged()[0].startswith("<")


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [("log", "format", "xml"), ("log", "level", 3), ("monitoring", "listen", "9349")],
)
def test_bad_settings_are_named(samba, tmp_path, section, key, value):
    config = site.write_config(tmp_path, [site.export(samba, "abe")], **{section: {key: value}})
    with pytest.raises(SetupError, match=rf"{section}\.{key}"):
        load_config(config)


def test_a_gateway_writes_nothing_but_json_even_when_it_cannot_start(samba, start_gateway):
    watched_at = {"listen": f"127.0.0.1:{free_port()}"}
    gateway = start_gateway(
        site.export(samba, "abe"), log={"format": "json"}, monitoring=watched_at
    )
    command = [sys.executable, "-m", "gateway", "serve", "--config", gateway.config]
    second = subprocess.run(command, capture_output=True, text=True)
    refusal = json.loads(second.stderr)
    assert (second.returncode, refusal["level"]) == (1, "error")
    assert refusal["message"].startswith(f"cannot listen on {watched_at['listen']}")
    gateway.server.stop()
    messages = [json.loads(line)["message"] for line in gateway.log.splitlines()]
    assert messages[0] == f"serving /abe on 127.0.0.1:{gateway.port}"
