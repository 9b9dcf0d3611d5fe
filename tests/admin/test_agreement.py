"""On random trees, `explain`, `ls --as` and `who` say what NFS and Samba do."""

from contextlib import closing

import pytest
from impacket.smb3structs import FILE_CREATE, FILE_OPEN
from impacket.smbconnection import SessionError, SMBConnection

from gateway.acl import rights
from gateway.api import admin_pb2 as pb
from gateway.harness.smb_user import split_share
from gateway.nfs.wire import names, opens
from gateway.nfs.wire.numbers import Status
from gateway.smb.status import NtStatus as SmbStatus
from tests.lab import random_tree, site
from tests.lab.nfs import Client, outcome, status_of

pytestmark = pytest.mark.slow

_TO_WRITE = rights.WRITE_DATA | rights.APPEND_DATA


def listing_by_admin(service, name, path):
    batches = list(service.ListDirectory(pb.ListDirectoryRequest(path=path, user=name)))
    entries = (entry for batch in batches for entry in batch.entries)
    found = sorted(entry.name + "/" * (entry.kind == "directory") for entry in entries)
    return None if batches[0].denied else found


def nfs_writes(nfs, path, is_directory):
    if is_directory:
        return status_of(nfs.make, f"{path}/by-nfs-{nfs.user.uid}", names.Fifo()) is Status.OK
    stateid = outcome(nfs.open, path, opens.SHARE_WRITE)
    if not isinstance(stateid, Status):
        nfs.close(path, stateid)
    return not isinstance(stateid, Status)


def samba_writes(smb, name, path, is_directory):
    """Through impacket, since pysmb cannot ask to write without asking to read."""
    share, rest = split_share(f"{path}/by-smb-{name}" if is_directory else path)
    tree, how = smb.connectTree(share), FILE_CREATE if is_directory else FILE_OPEN
    try:
        smb.closeFile(tree, smb.createFile(tree, rest, _TO_WRITE, 7, creationDisposition=how))
    except SessionError as error:
        if error.getErrorCode() != SmbStatus.ACCESS_DENIED:
            raise
        return False
    return True


@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.long)])
@pytest.mark.parametrize("share", site.SHARES)
def test_the_three_agree_with_nfs_and_samba(admin, smb, gateway, abegate, new_folder, share, seed):
    tree, session = random_tree.build(admin, new_folder(share), seed), gateway.session()
    service = abegate.stub
    clients = {name: Client(session, site.user(name)) for name in site.PEOPLE}
    paths = tree.directories[1:] + tree.files
    by_samba, by_nfs = {}, {}
    for name, nfs in clients.items():
        listings = {path: smb[name].listing(path) for path in tree.directories}
        assert {path: nfs.listing(path) for path in listings} == listings
        assert {path: listing_by_admin(service, name, path) for path in listings} == listings
        for path in paths:
            folder, _, entry = path.rpartition("/")
            is_listed = entry + "/" * (path in listings) in (listings[folder] or ())
            seen = listings[path] if path in listings else smb[name].contents(path)
            assert path in listings or nfs.contents(path) == seen
            by_samba[name, path] = is_listed, seen is not None

    explained = {}
    for path in paths:
        batches = service.ListAccess(pb.ListAccessRequest(path=path))
        everybody = {user.account.name: user for batch in batches for user in batch.users}
        assert set(everybody) == {f"LAB\\{name}" for name in (*site.PEOPLE, "gateway")}
        for name in site.PEOPLE:
            found = service.Explain(pb.ExplainRequest(path=path, user=name))
            four, row = (
                (found.listed, found.read, found.write, found.delete),
                everybody[f"LAB\\{name}"],
            )
            assert all(one.reason and one.cause for one in (*four, *found.rights))
            explained[name, path] = tuple(one.granted for one in four)
            assert (row.listed, row.read, row.write, row.delete) == explained[name, path]
    assert {key: four[:2] for key, four in explained.items()} == by_samba

    for name, path in explained:
        by_nfs[name, path] = nfs_writes(clients[name], path, path in tree.directories)
    assert {key: four[2] for key, four in explained.items()} == by_nfs
    for name in site.PEOPLE:
        with closing(SMBConnection("LAB", "127.0.0.1", sess_port=admin.samba.port)) as own:
            own.login(name, site.PASSWORD)
            writes = {
                path: samba_writes(own, name, path, path in tree.directories) for path in paths
            }
        assert {path: explained[name, path][2] for path in paths} == writes, name
    assert {four[2] for four in explained.values()} == {True, False}
