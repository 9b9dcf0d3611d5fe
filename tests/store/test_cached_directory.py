"""One cached directory by itself, with answers and notifications in every order that matters."""

from types import SimpleNamespace

import pytest

from gateway.database.records import FileRecord, Kind
from gateway.policy.model.values import file_security
from gateway.smb.wire.info import FileInfo
from gateway.store.cache import directory
from gateway.store.cache.directory import CachedDirectory
from gateway.store.change_attribute import PendingNotify
from gateway.store.entries import Entry

LIFETIME = 30


@pytest.fixture
def tick(monkeypatch):
    """Advances the directory's clock, and returns the time."""
    clock = SimpleNamespace(now=100.0)
    monkeypatch.setattr(directory, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def advance(seconds=0.01):
        clock.now += seconds
        return clock.now

    return advance


@pytest.fixture
def cached(tick):
    return CachedDirectory(FileRecord(1, 0, Kind.DIRECTORY, 1), "d", LIFETIME, is_watched=True)


def answer(cached, name, asked_at, file_id=2, descriptor=b"", record=None, size=0):
    info = FileInfo(file_id, 0, 0, 0, 0, 0, 0, size, 1)
    record = record or FileRecord(file_id, 0, Kind.FILE, file_id)
    entry = Entry(name, file_id, record, info, file_security(descriptor, 0), asked_at)
    cached.update(name, entry, asked_at)
    return entry


def test_an_entry_is_fresh_for_its_lifetime(cached, tick):
    entry = answer(cached, "a", tick())
    tick(LIFETIME - 1)
    assert cached.fresh("a") is entry
    tick(2)
    assert cached.fresh("a") is None


def test_an_answer_to_an_earlier_query_does_not_clear_a_notification(cached, tick):
    asked_at = tick()
    tick()
    cached.notify("a", displaced=False)
    answer(cached, "a", asked_at)
    assert cached.fresh("a") is None
    assert answer(cached, "a", tick()) is cached.fresh("a")


def test_a_slow_answer_does_not_replace_a_newer_one(cached, tick):
    early = tick()
    newer = answer(cached, "a", tick(), file_id=3)
    answer(cached, "a", early)
    assert cached.fresh("a") is newer


def test_a_slow_answer_does_not_revive_a_removed_name(cached, tick):
    with cached.querying() as early:
        tick()
        with cached.querying() as late:
            cached.update("a", None, late)
        answer(cached, "a", early)
    assert cached.listing() == []


def test_a_complete_listing_drops_the_names_that_it_lacks(cached, tick):
    answer(cached, "gone", tick())
    asked_at = tick()
    kept = [answer(cached, "z", asked_at, file_id=3), answer(cached, "a", asked_at, file_id=4)]
    assert not cached.is_complete
    cached.mark_complete({"a", "z"}, asked_at)
    assert cached.is_complete
    assert cached.listing() == kept


def test_lost_notifications_spoil_what_was_asked_for_before(cached, tick):
    asked_at = tick()
    version = cached.version
    tick()
    cached.invalidate()
    answer(cached, "a", asked_at)
    cached.mark_complete({"a"}, asked_at)
    assert (cached.fresh("a"), cached.is_complete) == (None, False)
    assert cached.version != version
    assert cached.pending_notify("a", 2) is PendingNotify.POSSIBLE


def test_the_version_moves_with_an_acl_but_not_with_a_write(cached, tick):
    record = answer(cached, "a", tick()).record
    version = cached.version
    answer(cached, "a", tick(), record=record, size=9)
    assert cached.version == version
    answer(cached, "a", tick(), record=record, descriptor=b"other")
    assert cached.version != version


def test_the_version_moves_once_a_lifetime_since_not_every_change_is_reported(cached, tick):
    version = cached.version
    tick(LIFETIME)
    assert cached.version != version


def test_an_exact_name_is_known_only_within_the_second(cached, tick):
    answer(cached, "a", tick())
    assert cached.has_exact_name("a", 2)
    assert not cached.has_exact_name("A", 2)
    assert not cached.has_exact_name("a", 3)
    tick(1)
    assert not cached.has_exact_name("a", 2)


@pytest.mark.parametrize("displaced", [False, True])
def test_a_file_is_unchanged_unless_its_name_may_have_passed_to_another(cached, tick, displaced):
    entry = answer(cached, "a", tick())
    cached.notify("a", displaced)
    assert cached.unchanged_record("a", entry.info) is (None if displaced else entry.record)
