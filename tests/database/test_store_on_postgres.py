"""The store's own tests once more, through gateways whose state is on PostgreSQL."""

from contextlib import closing
from functools import partial

import pytest

from tests.lab import site
from tests.store.test_filehandles import *  # noqa: F403
from tests.store.test_freshness import (  # noqa: F401
    test_a_chmod_on_the_servers_disk_shows,
    test_a_watched_folder_can_be_deleted,
    test_each_write_through_an_open_handle_moves_the_change_attribute,
    test_names_and_acls_changed_over_smb_show,
)
from tests.store.test_names import (  # noqa: F401
    test_odd_names_on_the_server_open_as_they_are_listed,
)


@pytest.fixture(scope="module")
def shared_gateway(samba, scratch, postgres):
    exports = [site.export(samba, share) for share in site.SHARES]
    with closing(site.Gateway(scratch(), exports, database=postgres.new_database())) as gateway:
        yield gateway


@pytest.fixture
def start_gateway(start_gateway, postgres):
    return partial(start_gateway, database=postgres.new_database())
