from tests.lab import site
from tests.lab.monitoring import Probe


def test_a_gateway_that_serves_is_alive_and_ready(samba, start_gateway):
    probe = Probe()
    start_gateway(
        site.export(samba, "abe"), monitoring={"listen": probe.listen}, log={"format": "json"}
    )
    assert probe.get("/livez") == (200, "alive\n")
    assert probe.readiness() == (200, "ready\n")
    assert probe.value("process_open_fds") > 3
