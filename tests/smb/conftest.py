import functools

import pytest

from tests.lab import site
from tests.lab.tampering import DATA


@pytest.fixture(scope="module")
def server(scratch):
    """Gives the port of a Samba that has these lines in [global] and in its share."""
    with site.new_samba(scratch(), {"plain": ""}, {"gateway": 20000}, {}).running() as samba:
        (samba.root / "plain/f").write_bytes(DATA)
        base = samba.config.read_text()

        @functools.lru_cache(maxsize=1)
        def configured(settings="", share=""):
            samba.stop()
            samba.config.write_text(base.replace("[global]", f"[global]\n{settings}") + share)
            samba.start()
            return samba.port

        yield configured
