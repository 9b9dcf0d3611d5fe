from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.common.framing import FramedProtocol
from gateway.nfs.wire import basics, opens
from gateway.rpc import xdr

OPEN = opens.OpenArgs(
    1, 2, 3, basics.StateOwner(4, b"abcde"), opens.Exclusive(b"verifier"), opens.ClaimNull(b"f")
)
ENCODED = bytes.fromhex(
    "00000001 00000002 00000003 0000000000000004 00000005 6162636465000000"
    "00000001 00000002 7665726966696572 00000000 00000001 66000000"
)


def test_structures_options_unions_and_padding():
    assert xdr.encode(OPEN) == ENCODED
    assert xdr.Reader(ENCODED).read(opens.OpenArgs) == OPEN


@pytest.mark.parametrize("length", range(0, len(ENCODED), 3))
def test_anything_cut_short_is_an_error(length):
    with pytest.raises(xdr.XdrError):
        xdr.Reader(ENCODED[:length]).read(opens.OpenArgs)


@given(st.integers(0, len(ENCODED) - 1), st.integers(0, 255))
def test_damage_gives_a_value_or_the_one_error(index, byte):
    with suppress(xdr.XdrError):
        damaged = ENCODED[:index] + bytes([byte]) + ENCODED[index + 1 :]
        assert isinstance(xdr.Reader(damaged).read(opens.OpenArgs), opens.OpenArgs)


class Collector(FramedProtocol):
    def __init__(self):
        super().__init__()
        self.frames = []

    def frame_size(self, prefix):
        return prefix

    def frame_received(self, prefix, frame):
        self.frames.append(bytes(frame))


@given(
    st.lists(st.sampled_from([0, 1, 500, 65531, 65532, 65533, 200_000])), st.integers(999, 99999)
)
def test_frames_come_out_whole_however_the_stream_is_cut(sizes, step):
    frames = [bytes([index % 256]) * size for index, size in enumerate(sizes)]
    stream, collector = b"".join(xdr.word(len(f)) + f for f in frames), Collector()
    while stream:
        buffer = collector.get_buffer(-1)
        count = min(step, len(buffer), len(stream))
        buffer[:count], stream = stream[:count], stream[count:]
        collector.buffer_updated(count)
    assert collector.frames == frames
