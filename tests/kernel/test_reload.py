"""What programs see when the gateway is reloaded or restarted in good order."""

import pytest

from tests.lab import site
from tests.lab.reloading import is_locked, reload

pytestmark = pytest.mark.slow


def test_a_writer_and_its_lock_outlast_a_reload_and_a_stop(team, inside, admin, start_gateway):
    abe, plain = (site.export(admin.samba, share) for share in ("abe", "plain"))
    gateway = start_gateway(abe, plain)
    other, shell = inside("/plain", gateway=gateway), inside(team, gateway=gateway)
    file = f"{team}/f"
    shell.start(
        "alice",
        f"""exec 3>f; flock 3; stop=$HOME/stop$$
        (n=0; until [ -e $stop ]; do echo $((n += 1)) >&3; sync f; done; echo $n) & writer=$!
        pause reload; try stat --cached=never {other.where}; pause restart
        touch $stop; wait $writer; sync f; pause check""",
    )

    def goes_on_writing():
        size = admin.on_disk(file).stat().st_size
        site.eventually(lambda: admin.on_disk(file).stat().st_size > size, True)
        assert is_locked(admin, file)

    with shell.guest.paused("reload"):
        goes_on_writing()
        changes = {"clients": ["127.0.0.0/24(rw,insecure)"], "invalid_users": ["bob"]}
        reload(gateway, abe | changes | {"encrypt": True})
        goes_on_writing()
    with shell.guest.paused("restart"):
        assert gateway.server.stop() == 0
        gateway.server.start()
        goes_on_writing()
    with shell.guest.paused("check"):
        assert is_locked(admin, file)
    removed, count = shell.guest.finish().splitlines()
    assert removed == "Stale file handle"
    assert admin.on_disk(file).read_text().split() == [str(n + 1) for n in range(int(count))]
