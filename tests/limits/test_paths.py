from gateway.harness.nfs_session import Step
from gateway.nfs.wire import files, names
from gateway.nfs.wire.numbers import Attr, Op, Status
from gateway.store.path_limits import MAX_DEPTH
from tests.lab.nfs import status_of


def test_depth(admin, alice, new_folder):
    folder = new_folder("posix")
    deepest = admin.on_disk(folder + "/d" * (MAX_DEPTH - 1))
    (deepest / "d").mkdir(parents=True)
    deepest.chmod(0o777)
    handle, down = alice.handle(folder), Step(Op.LOOKUP, files.Name(b"d"))
    for _ in range(MAX_DEPTH - 1):
        handle = alice.call(handle, down, Step(Op.GETFH)).handle
    assert alice.get(handle, Attr.FILEID)
    make = Step(Op.CREATE, names.CreateArgs(names.Directory(), b"e", alice.encode({})))
    for step in (down, make):
        assert status_of(alice.call, handle, step) is Status.NAMETOOLONG
