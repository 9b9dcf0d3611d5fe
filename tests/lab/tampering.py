"""The SMB client on one side of a relay that alters frames, and a private Samba on the other."""

import asyncio
import random
from contextlib import asynccontextmanager, closing, suppress

from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.smb.transport.tree import Target, connect
from gateway.smb.wire.header import MAGIC
from tests.lab import site

DATA = random.Random(0).randbytes(2**20 + 77)


def target(port, encrypt=False, share="plain", user="gateway"):
    return Target(Endpoint("127.0.0.1", port), share, Credentials(user, site.PASSWORD), encrypt)


@asynccontextmanager
async def connected(port, encrypt=False, **how):
    tree = await connect(target(port, encrypt, **how))
    with closing(tree.connection):
        yield tree


@asynccontextmanager
async def relay(port, alter=bytes, alter_request=bytes):
    """Passes each frame from the server through `alter`. None drops it; a list gives several."""
    served = []

    async def forward(source, sink, change):
        with suppress(EOFError, ConnectionError), closing(sink):
            while True:
                size = int.from_bytes(await source.readexactly(4))
                frames = change(await source.readexactly(size)) or []
                for frame in frames if isinstance(frames, list) else [frames]:
                    sink.write(len(frame).to_bytes(4) + frame)

    async def serve(client_in, client_out):
        served.append(asyncio.current_task())
        server_in, server_out = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(
            forward(client_in, server_out, alter_request), forward(server_in, client_out, alter)
        )

    async with await asyncio.start_server(serve, "127.0.0.1") as listener:
        yield listener.sockets[0].getsockname()[1]
    await asyncio.gather(*served)  # A fault in a test's own `alter` must not pass for a refusal.


def command_of(frame):
    """None if it is encrypted."""
    return int.from_bytes(frame[12:14], "little") if frame.startswith(MAGIC) else None


def put(frame, offset, value, size=4):
    return frame[:offset] + value.to_bytes(size, "little") + frame[offset + size :]


def flip(frame, offset, bits=1):
    return put(frame, offset, frame[offset] ^ bits, 1)


def only(command, change):
    return lambda frame: change(frame) if command_of(frame) == command else frame
