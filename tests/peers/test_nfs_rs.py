"""A second client that shares nothing with ours or with Linux."""

import random

import nfs_rs
import pytest

from tests.lab import site


def connect(gateway, name):
    uid = site.UIDS[name]
    return nfs_rs.Client.connect(
        "nfs://127.0.0.1/abe?version=4.1", nfs_port=gateway.port, noresvport=True, uid=uid, gid=uid
    )


def test_each_user_lists_and_reads_their_own(gateway, admin, example):
    data, folder = random.Random(2).randbytes(3 * 2**20 + 1), example.removeprefix("/abe/")
    admin.write(f"{example}/b", data)
    for name, own, other in (("alice", "a", "c"), ("bob", "c", "a")):
        with connect(gateway, name) as client:
            assert sorted(client.listdir(folder)) == sorted([own, "b"])
            with client.open(f"{folder}/b", "rb") as file:
                assert file.read() == data
            with pytest.raises(PermissionError):
                client.open(f"{folder}/{other}", "rb")
