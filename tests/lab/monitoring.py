"""Asking a process how it is doing."""

import json
from contextlib import closing, contextmanager
from http.client import HTTPConnection

from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from gateway.cli.main import abegate
from gateway.harness.samba import free_port


class Probe:
    """An HTTP client of one process's probes and metrics."""

    def __init__(self):
        self.port = free_port()
        self.listen = f"127.0.0.1:{self.port}"

    def get(self, path, method="GET"):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=30)) as connection:
            connection.request(method, path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def readiness(self):
        return self.get("/readyz")

    def samples(self):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [sample for family in families for sample in family.samples]

    def value(self, name, **labels):
        """The sum of the series that have these labels; None if there is none."""
        values = _matching(self.samples(), name, labels)
        return sum(values) if values else None

    @contextmanager
    def growth(self):
        """Gives a function like `value`, for use afterwards, of how much has been added."""
        before, after = self.samples(), []
        yield lambda name, **labels: _sum(after, name, labels) - _sum(before, name, labels)
        after += self.samples()


def _matching(samples, name, labels):
    return [s.value for s in samples if s.name == name and labels.items() <= s.labels.items()]


def _sum(samples, name, labels):
    return sum(_matching(samples, name, labels))


def run_status(config, *words):
    """The exit status and the output of `abegate status`."""
    words = ["status", "--config", str(config), *words]
    result = CliRunner().invoke(abegate, words, catch_exceptions=False)
    return result.exit_code, result.output


def problems_of(config):
    code, said = run_status(config, "--json")
    problems = json.loads(said)["problems"]
    assert code == (1 if problems else 0)
    return problems
