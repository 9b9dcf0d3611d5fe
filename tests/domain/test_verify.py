"""`abegate verify` for a domain's user, through a gateway that has a keytab."""

import json

from tests.lab.directory import PASSWORD, WORKGROUP
from tests.lab.domain_gateway import by_keytab


def test_a_domain_user_is_compared(domain, start_gateway, example):
    gateway = start_gateway(domain.files.export("abe"), credentials=by_keytab(domain))
    user = f"{WORKGROUP}\\alice"
    command = f"abegate verify {example} --as '{user}' --password-stdin --json"
    report = json.loads(domain.gw.run(f"{command} --config {gateway.config}", PASSWORD))
    assert (report["user"], report["files"], report["differences"]) == (user, 3, [])
