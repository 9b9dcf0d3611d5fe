"""Gateways on the machines of the lab's domain."""

import json

from gateway.harness.gateway_process import GatewayProcess
from gateway.harness.samba import SERVICE_ACCOUNT
from tests.lab import site
from tests.lab.directory import PASSWORD, REALM, WORKGROUP

BY_PASSWORD = {"domain": WORKGROUP, "password": PASSWORD}


def by_keytab(domain):
    return {"domain": REALM, "keytab": domain.keytab(SERVICE_ACCOUNT)}


class _Process(GatewayProcess):
    def __init__(self, machine, *arguments, **how):
        self._machine = machine
        super().__init__(*arguments, **how)

    def start(self):
        with self._machine.starting():
            super().start()


class DomainGateway(site.Gateway):
    """A gateway on a machine of the domain.

    It listens on 127.0.0.1 and on its machine's address.

    `client(name)` sends the uids of `site`; for others use `Client(gateway.session(), User(uid))`.
    """

    def __init__(self, machine, folder, exports, credentials=BY_PASSWORD, **how):
        self.machine = machine
        how = {"hosts": ("127.0.0.1", machine.address), "credentials": credentials} | how
        super().__init__(folder, exports, **how)

    def _serve(self, environment):
        return _Process(self.machine, self.config, "serve", environment=environment)

    def abegate(self, line):
        """The output of a command such as `rule list`, which must succeed."""
        return self.machine.run(f"abegate {line} --config {self.config}")

    def json(self, line):
        return json.loads(self.abegate(f"{line} --json"))
