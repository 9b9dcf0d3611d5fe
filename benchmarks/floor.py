"""The least that SMB asks for a durable new file, with no NFS, no check and no watch."""

import time

import uvloop

from benchmarks import work
from benchmarks.share import SHARE, Share
from gateway.acl import rights
from gateway.acl.descriptor import Descriptor
from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.demo.samba import SERVICE_ACCOUNT
from gateway.smb import edits, requests
from gateway.smb.files import Opened
from gateway.smb.tree import Target, connect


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
                edits.set_security(requests.PREVIOUS, acl),
                requests.write(requests.PREVIOUS, 0, data),
                edits.flush(requests.PREVIOUS),
            )
            work.require(not any(reply.status for reply in replies), "the bare requests")
            opened = Opened(tree, requests.opened_handle(created))
            await opened.close()
        seconds = time.perf_counter() - started
        tree.connection.close()
        return seconds

    with work.receiving(share, count, data) as directory:
        return uvloop.run(write(directory, share.alices_acl))
