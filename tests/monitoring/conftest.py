from contextlib import closing

import pytest

from tests.lab import site
from tests.lab.monitoring import Probe


@pytest.fixture(scope="session")
def probe():
    return Probe()


@pytest.fixture(scope="session")
def watched(samba, scratch, probe):
    """Nothing expires in it, so it sends Samba nothing unless a test gives it cause."""
    exports = [site.export(samba, "abe"), site.export(samba, "plain")]
    sections = {"monitoring": {"listen": probe.listen}, "cache": {"max_age_seconds": 86400}}
    with closing(site.Gateway(scratch(), exports, **sections)) as gateway:
        yield gateway
