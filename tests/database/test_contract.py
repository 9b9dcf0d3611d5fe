"""What the store, the policy service and recovery ask of a database, on both kinds."""

import random
import time
from contextlib import asynccontextmanager
from dataclasses import astuple, replace

import pytest

from gateway.common.errors import UnavailableError
from gateway.config.addresses import parse_database
from gateway.database.postgres.cluster import join_cluster
from gateway.database.postgres.opening import open_postgres
from gateway.database.records import (
    FileRecord,
    Kind,
    NfsMetadata,
    ParentAndName,
    RuleRecord,
    Version,
)
from gateway.database.sqlite import open_sqlite
from gateway.smb.wire.info import FileInfo
from gateway.store.filehandles.matching import Observation, new_nonce
from gateway.store.filehandles.table import FileTable

ODD = "'; DROP TABLE files; \\ \" % _ é\n\U0001f600"
RULES = [RuleRecord(f"/{ODD}", 2**64 - 1, missing, b"\0\xff", "{}") for missing in (False, True)]


class Sqlite:
    def __init__(self, folder):
        self.open = self.open_clients = lambda: open_sqlite(folder)


class Postgres:
    def __init__(self, url, folder):
        self.url, self.open = url, lambda: open_postgres(parse_database(url), folder)

    @asynccontextmanager
    async def open_clients(self):
        async with self.open(), join_cluster(self.url, "gateway") as cluster:
            yield await cluster.take("address", silence=3)


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def backend(request, tmp_path):
    if request.param == "sqlite":
        return Sqlite(tmp_path)
    return Postgres(request.getfixturevalue("postgres").new_database(), tmp_path)


@pytest.fixture
async def database(backend):
    async with backend.open() as database:
        yield database


def record(file_id, **more):
    return FileRecord(0, new_nonce(), Kind.FILE, file_id, -11_644_473_600 * 10**9, **more)


def stored(found):
    return astuple(replace(found, seen_at=0))


async def test_everything_outlasts_closing(backend):
    places = (ParentAndName(1, ODD), ParentAndName(2, "\0\ud800"))
    files = [
        record(
            2**64 - 1,
            places=places,
            removed_from=places[0],
            nfs_metadata=NfsMetadata(True, 0o100, 0, "ff"),
        ),
        record(2**63, modified=(2**63 - 1) * 100, size=2**63 - 1),
        *(replace(record(kind), kind=kind) for kind in Kind),
    ]
    async with backend.open() as database:
        secrets, export = await database.secrets(), await database.export_number(ODD)
        await database.add_files(export, files)
        assert await database.store_rules(RULES)
    async with backend.open() as database:
        assert (await database.secrets(), await database.export_number(ODD)) == (secrets, export)
        assert (len(secrets.handle_key), len(secrets.server_id)) == (32, 16)
        assert [stored(await database.file(export, f.number)) for f in files] == [
            *map(stored, files)
        ]
        assert sorted(await database.rules()) == RULES


async def test_execute_bits_are_found_by_a_files_last_name(database):
    export, other = [await database.export_number(key) for key in "ab"]
    places = [ParentAndName(1, name) for name in (ODD, "plain", "marked", "free")]
    kept = [NfsMetadata(execute=0o100), NfsMetadata(), NfsMetadata(uncacheable=True)]
    files = [
        record(number, places=(places[number],), nfs_metadata=one)
        for number, one in enumerate(kept)
    ]
    await database.add_files(export, files)
    assert await database.execute_bits_at(export, places) == {places[0]: 0o100}
    await database.store_nfs_metadata(files[1], NfsMetadata(execute=0, mode=0o644), flush=False)
    assert await database.execute_bits_at(export, places[1:]) == {places[1]: 0}
    assert await database.execute_bits_at(other, places) == {}


async def test_exports_are_apart(database):
    first, second = await database.export_number("/a"), await database.export_number("/A")
    one, other = record(7), record(7)
    await database.add_files(first, [one])
    await database.add_files(second, [other])
    assert 0 < first != second > 0
    assert await database.file(second, one.number) is None
    assert [found.nonce for found in await database.files_by_id(second, [7, 8])] == [other.nonce]


async def test_a_number_is_never_used_again(backend):
    old, new, later = record(7), record(7), record(7)
    async with backend.open() as database:
        await database.add_files(1, [old])
        await database.add_files(1, [new], [old.number])
        assert await database.file(1, old.number) is None
        assert [found.number for found in await database.files_by_id(1, [7])] == [new.number]
        await database.remove_file(new)
        assert await database.files_by_id(1, [7]) == []
    async with backend.open() as database:
        await database.add_files(1, [later])
    assert 0 < old.number < new.number < later.number


async def test_each_of_many_gets_its_own_number_and_changes(database):
    files = [record(file_id) for file_id in random.Random(1).sample(range(1, 2**40), 2000)]
    await database.add_files(1, files)
    for size, one in enumerate(files):
        one.size, one.created, one.modified, one.places = (
            size,
            100,
            200,
            (ParentAndName(size, "x"),),
        )
    await database.update_files(files)
    found = await database.files_by_id(1, {one.file_id for one in files})
    assert sorted(map(stored, found)) == sorted(map(stored, files))


async def test_nfs_metadata_is_set_and_cleared_and_outlasts_an_update(database):
    await database.add_files(1, [file := record(7)])
    for nfs_metadata in (
        NfsMetadata(True, 0o111, 0o44, "00ff"),
        NfsMetadata(True, 0),
        NfsMetadata(),
    ):
        await database.store_nfs_metadata(file, nfs_metadata, flush=True)
        assert (await database.file(1, file.number)).nfs_metadata == nfs_metadata
        file.nfs_metadata = nfs_metadata
        await database.update_files([file])
        assert (await database.file(1, file.number)).nfs_metadata == nfs_metadata


async def test_a_version_is_stored_and_outlasts_an_update(database):
    first, second = Version(1, 2, -(2**63), False), Version(2**63 - 1, 2**62, 2**63 - 1, True)
    await database.add_files(1, [file := record(7, stored_version=first)])
    assert (await database.file(1, file.number)).version == first
    await database.store_versions({file: second})
    await database.update_files([file])
    assert (await database.file(1, file.number)).version == second


@pytest.mark.slow
async def test_of_two_gateways_versions_neither_is_kept(postgres, tmp_path):
    """Each stands for contents without the other's change."""
    async with Postgres(postgres.new_database(), tmp_path).open() as database:
        await database.add_files(1, [file := record(7, stored_version=Version(1, 10, 2))])
        for version in (Version(2, 30, 2, True), Version(3, 20, 2)):
            await database.store_versions({file: version})
        change, ctime, _, was_listed = (await database.file(1, file.number)).version
    assert (change in (1, 2, 3), ctime, was_listed) == (False, 30, True)


async def test_only_files_long_removed_are_forgotten(database):
    place = ParentAndName(1, ODD)
    files = kept, removed, back = [record(file_id, places=(place,)) for file_id in (1, 2, 3)]
    await database.add_files(1, files)
    for file in (removed, back):
        file.removed_from = place
        await database.note_removal(file, place)
        assert (await database.file(1, file.number)).removed_from == place
    back.removed_from = None
    await database.update_files([kept, back])
    for age, left in ((3600, {1, 2, 3}), (0, {1, 3})):
        await database.forget_removed(age)
        assert {found.file_id for found in await database.files_by_id(1, [1, 2, 3])} == left


async def test_rules_are_replaced_all_together_or_not_at_all(database):
    deep = RULES[0]._replace(path="/" + random.Random(1).randbytes(4000).hex())
    assert await database.store_rules(RULES, instead_of=[])
    assert await database.store_rules([deep], instead_of=RULES)
    with pytest.raises(UnavailableError):
        await database.store_rules([*RULES, RULES[0]])
    assert await database.rules() == [deep]
    assert await database.store_rules([])
    assert await database.rules() == []


async def test_clients_stay_on_record_until_they_are_removed(backend):
    async with backend.open_clients() as records:
        assert await records.clients() == set()
        for key in (b"\0a", b"b", b"b", b"c", b"d"):
            await records.add_client(key)
        await records.remove_clients([b"c", b"unknown"], flush=False)
    async with backend.open_clients() as records:
        assert await records.clients() == {b"\0a", b"b", b"d"}
        await records.remove_clients({b"\0a", b"d"}, flush=True)
        assert await records.clients() == {b"b"}


async def test_a_row_that_could_not_be_removed_does_not_hold_up_the_next_file(
    database, monkeypatch
):
    def sighting(created):
        info = FileInfo(7, created, 0, 0, 0, 0, 0, 0, 1)
        return [Observation(ParentAndName(1, "f"), info, Kind.FILE, time.monotonic() + 1)]

    async def fail(record):
        raise UnavailableError("it is down")

    table = FileTable(database, None, await database.export_number("/a"), lambda record: False)
    (old,) = await table.identify(sighting(100))
    with monkeypatch.context() as patch:
        patch.setattr(database, "remove_file", fail)
        with pytest.raises(UnavailableError):
            await table.forget(old)
    (new,) = await table.identify(sighting(200))
    assert new.number > old.number
