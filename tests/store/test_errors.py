"""Statuses that Samba cannot be made to send."""

import pytest

from gateway.common.errors import FileError
from gateway.nfs.errors import STATUS_OF
from gateway.nfs.wire.numbers import Status
from gateway.smb.status import StatusError
from gateway.store.errors import translated


@pytest.mark.parametrize(
    ("ntstatus", "status"),
    [
        pytest.param(0xC0000044, Status.DQUOT, id="QUOTA_EXCEEDED"),
        pytest.param(0xC0000802, Status.DQUOT, id="DISK_QUOTA_EXCEEDED"),
        pytest.param(0xC0000904, Status.FBIG, id="FILE_TOO_LARGE"),
        # Given either BADOWNER or BADNAME, Linux would stop sending numeric owners.
        pytest.param(0xC000005A, Status.PERM, id="INVALID_OWNER"),
        pytest.param(0x80000013, Status.INVAL, id="INVALID_EA_NAME"),
        pytest.param(0xC000003E, Status.IO, id="DATA_ERROR"),
    ],
)
def test_a_servers_error_becomes_the_fitting_status(ntstatus, status):
    with pytest.raises(FileError) as caught, translated("f"):
        raise StatusError(ntstatus)
    assert STATUS_OF[caught.value.fault] is status
