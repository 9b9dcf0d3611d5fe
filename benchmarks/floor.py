"""The least that SMB asks for a durable new file, with no NFS, no check and no watch."""

import time

import uvloop

from benchmarks import work
from benchmarks.share import SHARE, Share
from gateway.acl import rights
from gateway.acl.descriptor import Descriptor
from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.harness.samba import SERVICE_ACCOUNT
from gateway.smb.files import SmbOpen
from gateway.smb.transport.tree import Target, connect
from gateway.smb.wire import requests, set_info


def write_files(share: Share, count: int, data: bytes) -> float:
    """Two round trips: one to create, set the owner and ACL, write and flush; one to close."""
    credentials = Credentials(SERVICE_ACCOUNT, share.samba.password)
    target = Target(Endpoint("127.0.0.1", share.samba.port), SHARE, credentials)

    async def write(directory: str, acl: Descriptor) -> float:
        tree = await connect(target)
        started = time.perf_counter()
        for number in range(count):
            creating = requests.create_new(f"{directory}\\{number}", rights.ALL, 0, 0)
            created, *replies = await tree.call(
                creating,
                set_info.security(requests.PREVIOUS, acl),
                requests.write(requests.PREVIOUS, 0, data),
                requests.flush(requests.PREVIOUS),
            )
            work.require(not any(reply.status for reply in replies), "the bare requests")
            opened = SmbOpen(tree, requests.opened_handle(created))
            await opened.close()
        seconds = time.perf_counter() - started
        tree.connection.close()
        return seconds

    with work.receiving(share, count, data) as directory:
        return uvloop.run(write(directory, share.alices_acl))
