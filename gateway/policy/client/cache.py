"""The policy service's answers for one export, kept for as long as its epoch lasts."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, TypeVar

import grpc
from cachetools import LRUCache, TTLCache

from gateway.acl.descriptor import Descriptor
from gateway.acl.principal import Principal
from gateway.acl.sid import Sid
from gateway.api import policy_pb2 as pb
from gateway.common import dos
from gateway.common.client_address import client_address
from gateway.common.errors import Fault, FileError, UnavailableError
from gateway.common.metrics import counts
from gateway.common.mutexes import KeyedMutexes
from gateway.common.tasks import SingleFlight
from gateway.common.users import User
from gateway.policy import messages
from gateway.policy.model.rules import PathComponents, Scope, Scopes
from gateway.policy.model.values import ANONYMOUS, Decision, ExportState, FileSecurity, UserToken

if TYPE_CHECKING:
    from gateway.api.policy_pb2_grpc import PolicyServiceAsyncStub

K = TypeVar("K")
T = TypeVar("T")

_CALL_SECONDS = 20
# Descriptors reach 64 KiB, so a batch is measured in bytes.
_BATCH_BYTES = 2**20
_SID_BATCH = 2000
# Each may take a look-up of its own, for which other addresses wait.
_ID_BATCH = 16
_NAME_SECONDS = 300
_FAILED_REQUEST = (
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.UNIMPLEMENTED,
)


class PolicyCache:
    """Asks the policy service about one export, and caches its answers for one epoch."""

    def __init__(self, stub: "PolicyServiceAsyncStub", state: ExportState) -> None:
        self.state = state
        self.scopes = Scopes(state.export, state.has_abe, state.rules)
        self._stub = stub
        self._user_tokens: LRUCache[User, tuple[UserToken, float]] = LRUCache(16384)
        self._look_ups: SingleFlight[User, UserToken] = SingleFlight()
        self._waits: SingleFlight[tuple[str, User], UserToken] = SingleFlight()
        self._address_mutexes = KeyedMutexes()
        self._decisions: LRUCache[tuple[UserToken, FileSecurity, Scope], Decision] = LRUCache(
            100_000
        )
        self._principals: LRUCache[Sid, tuple[Principal | None, float]] = LRUCache(50_000)
        self._sids: LRUCache[Principal, tuple[Sid, float]] = LRUCache(10_000)
        self._named: TTLCache[tuple[str, bool], Sid] = TTLCache(10_000, _NAME_SECONDS)
        self._inherited: LRUCache[tuple[bytes, Sid, Sid, bool], Descriptor] = LRUCache(1024)

    def for_epoch(self, state: ExportState) -> "PolicyCache":
        """Return the cache for a new epoch.

        Accounts are carried over unless they were flushed, since they expire by their own clocks
        and are slow to look up.
        """
        cache = PolicyCache(self._stub, state)
        cache._address_mutexes = self._address_mutexes
        if state.accounts_epoch == self.state.accounts_epoch:
            cache._user_tokens, cache._look_ups = self._user_tokens, self._look_ups
            cache._principals, cache._sids = self._principals, self._sids
            cache._named = self._named
        return cache

    async def user_token(self, user: User) -> UserToken:
        """Return the token that the SMB server would give a user."""
        known = self._user_tokens.get(user)
        if known and time.monotonic() < known[1]:
            counts.identities.hits += 1
            return known[0]
        counts.identities.misses += 1
        return await self._waits.run(
            (client_address.get(), user), lambda: self._queued_look_up(user)
        )

    def known_user_token(self, user: User) -> UserToken | None:
        """Return the token as last looked up, to name a user by. Never decide by it."""
        known = self._user_tokens.get(user)
        return known[0] if known else None

    async def decision(
        self, user_token: UserToken, security: FileSecurity, scope: Scope
    ) -> Decision:
        if known := self._decisions.get((user_token, security, scope)):
            counts.decisions.hits += 1
            return known
        return (await self.decisions(user_token, (security,), scope))[security]

    async def decisions(
        self, user_token: UserToken, securities: Iterable[FileSecurity], scope: Scope
    ) -> dict[FileSecurity, Decision]:
        """Return the user's decision for each distinct security, asking for the unknown in batches.

        `scope` is that of the directory that holds the files.
        """
        found = {}
        batches = list[list[FileSecurity]]()
        size = _BATCH_BYTES
        for security in set(securities):
            if known := self._decisions.get((user_token, security, scope)):
                found[security] = known
                continue
            if size >= _BATCH_BYTES:
                batches.append([])
                size = 0
            batches[-1].append(security)
            size += len(security.raw_descriptor) + 16
        counts.decisions.hits += len(found)
        for batch in batches:
            counts.decisions.misses += len(batch)
            request = pb.EvaluateRequest(
                export=self.state.export,
                identity=messages.user_token_message(user_token),
                entries=map(messages.security_message, batch),
                scope=messages.scope_message(scope),
            )
            reply = await _answer(self._stub.Evaluate(request, timeout=_CALL_SECONDS))
            for security, message in zip(batch, reply.decisions, strict=True):
                found[security] = messages.decision_from(message)
                self._decisions[user_token, security, scope] = found[security]
        return found

    async def may_recall(self, security: FileSecurity, directory: PathComponents) -> bool:
        """Return whether the file may be opened, as far as the rules on offline files go."""
        if not security.attributes & dos.OFFLINE:
            return True
        return (await self.decision(ANONYMOUS, security, self.scopes.at(directory))).recallable

    async def principals(self, sids: Collection[Sid]) -> dict[Sid, Principal]:
        found = _unexpired(self._principals, sids)
        missing = [sid for sid in sids if sid not in found]
        for start in range(0, len(missing), _SID_BATCH):
            batch = missing[start : start + _SID_BATCH]
            request = pb.ResolveSidsRequest(export=self.state.export, sids=batch)
            reply = await _answer(self._stub.ResolveSids(request, timeout=_CALL_SECONDS))
            known = {message.sid: messages.principal_from(message) for message in reply.principals}
            for sid in batch:
                found[sid] = known.get(sid)
                self._principals[sid] = found[sid], time.monotonic() + reply.valid_seconds
        return {sid: principal for sid, principal in found.items() if principal}

    async def sids(self, ids: Collection[Principal]) -> dict[Principal, Sid]:
        found = _unexpired(self._sids, ids)
        missing = [(one.is_group, one.unix_id or 0) for one in ids if one not in found]
        for start in range(0, len(missing), _ID_BATCH):
            batch = missing[start : start + _ID_BATCH]
            request = pb.ResolveUnixIdsRequest(
                export=self.state.export,
                uids=[number for is_group, number in batch if not is_group],
                gids=[number for is_group, number in batch if is_group],
            )
            async with self._address_mutex():
                reply = await _answer(self._stub.ResolveUnixIds(request, timeout=_CALL_SECONDS))
            for message in reply.principals:
                one = messages.principal_from(message)
                found[one] = Sid(message.sid)
                self._sids[one] = found[one], time.monotonic() + reply.valid_seconds
        return found

    async def sid_named(self, name: str, is_group: bool) -> Sid | None:
        if known := self._named.get((name, is_group)):
            return known
        request = pb.ResolveNameRequest(export=self.state.export, name=name, is_group=is_group)
        async with self._address_mutex():
            sid = Sid((await _answer(self._stub.ResolveName(request, timeout=_CALL_SECONDS))).sid)
        if sid:
            self._named[name, is_group] = sid
        return sid or None

    async def inherited(
        self, parent: bytes, owner: Sid, group: Sid, is_directory: bool
    ) -> Descriptor:
        """Return the descriptor that a new file inherits from its parent's."""
        key = parent, owner, group, is_directory
        if known := self._inherited.get(key):
            return known
        request = pb.InheritRequest(
            export=self.state.export,
            parent=parent,
            owner=owner,
            group=group,
            is_directory=is_directory,
        )
        reply = await _answer(self._stub.Inherit(request, timeout=_CALL_SECONDS))
        child = self._inherited[key] = Descriptor.unpack(reply.security_descriptor)
        return child

    @contextlib.asynccontextmanager
    async def _address_mutex(self) -> AsyncIterator[None]:
        """Let each client address have one look-up at a time, since one thread does them all."""
        mutex = self._address_mutexes[client_address.get()]
        try:
            async with asyncio.timeout(_CALL_SECONDS):
                await mutex.acquire()
        except TimeoutError:
            raise UnavailableError(
                f"{client_address.get()} waits for too many account look-ups"
            ) from None
        try:
            yield
        finally:
            mutex.release()

    async def _queued_look_up(self, user: User) -> UserToken:
        """Look a user up, in this address's queue.

        The look-up is shared only once it has begun, or others would wait in that queue too.
        """
        async with self._address_mutex():
            if known := _unexpired(self._user_tokens, [user]):
                return known[user]
            return await self._look_ups.run(user, lambda: self._look_up(user))

    async def _look_up(self, user: User) -> UserToken:
        asked_at = time.monotonic()
        request = messages.user_message(self.state.export, user)
        reply = await _answer(self._stub.ResolveIdentity(request, timeout=_CALL_SECONDS))
        user_token = messages.user_token_from(reply.identity)
        known = self._user_tokens.get(user)
        if known and known[0] == user_token:
            user_token = known[0]  # The same object makes cached decisions quicker to find.
        self._user_tokens[user] = user_token, asked_at + reply.valid_seconds
        return user_token


def _unexpired(cache: Mapping[K, tuple[T, float]], keys: Iterable[K]) -> dict[K, T]:
    now = time.monotonic()
    return {key: known[0] for key in keys if (known := cache.get(key)) and now < known[1]}


async def _answer(call: Awaitable[T]) -> T:
    try:
        return await call
    except grpc.aio.AioRpcError as error:
        if error.code() is grpc.StatusCode.OUT_OF_RANGE:
            raise FileError(Fault.NO_SPACE, error.details() or "") from error
        if error.code() is grpc.StatusCode.FAILED_PRECONDITION:  # Waiting would not help.
            raise FileError(Fault.DENIED, error.details() or "") from error
        is_outage = error.code() not in _FAILED_REQUEST
        raise UnavailableError(
            f"the policy service failed: {error.details()}", is_outage
        ) from error
