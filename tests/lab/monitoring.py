"""Asking a process's monitoring port."""

from contextlib import closing
from http.client import HTTPConnection

from prometheus_client.parser import text_string_to_metric_families

from gateway.demo.samba import free_port


class Probe:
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
        values = [
            s.value for s in self.samples() if s.name == name and labels.items() <= s.labels.items()
        ]
        return sum(values) if values else None
