"""Client records and their leases (RFC 8881 18.35.4 and 18.36.4)."""

import secrets
from collections.abc import Callable, Hashable
from dataclasses import replace

from gateway.nfs import limits
from gateway.nfs.errors import LimitError, NfsError
from gateway.nfs.recovery.instance import ServerInstance
from gateway.nfs.state.budgets import StateBudget
from gateway.nfs.state.client import Client, Session, negotiate_channel, require_usable
from gateway.nfs.wire import sessions as wire
from gateway.nfs.wire.numbers import Status

_COURTESY_LEASES = 3


class ClientTable:
    """All clients and sessions, and the rules by which they are made, confirmed and expired."""

    def __init__(
        self, lease_seconds: int, clock: Callable[[], float], on_gone: Callable[[Client], None]
    ) -> None:
        self.lease_seconds = lease_seconds
        self._clock = clock
        self._on_gone = on_gone
        self._by_id: dict[int, Client] = {}
        self._confirmed: dict[tuple[ServerInstance, bytes], Client] = {}
        self._unconfirmed: dict[tuple[ServerInstance, bytes], Client] = {}
        self._sessions: dict[bytes, Session] = {}
        self._client_budget = StateBudget("clients", limits.MAX_CLIENTS)
        self._session_budget = StateBudget("sessions", limits.MAX_SESSIONS)
        self._cache_budget = StateBudget("cached replies", limits.MAX_REPLY_CACHE)

    def exchange_id(
        self,
        instance: ServerInstance,
        args: wire.ExchangeIdArgs,
        principal: Hashable,
        address: str,
        protection: wire.MachineCredential | None = None,
    ) -> Client:
        """Return the client record for an EXCHANGE_ID, by the cases of RFC 8881 18.35.4."""
        known = self._confirmed.get((instance, args.owner))
        if args.flags & wire.UPDATE_CONFIRMED:
            if known is None:
                raise NfsError(Status.NOENT)
            if known.verifier != args.verifier:
                raise NfsError(Status.NOT_SAME)
            if known.principal != principal:
                raise NfsError(Status.PERM)
            return known
        if known and known.principal != principal:
            if (known.sessions or known.states) and not self.has_expired(known):
                raise NfsError(Status.CLID_INUSE)
            self.remove(known)
        elif known and known.verifier == args.verifier:
            return known
        # After a client's restart its old record lasts until the new one is confirmed.
        if earlier := self._unconfirmed.get((instance, args.owner)):
            self.remove(earlier)
        # EXCHANGE_ID has no NOSPC, and on DELAY a Linux mount would try again without end.
        self._client_budget.require(address, Status.SERVERFAULT)
        self._client_budget.add(address, 1)
        # Random, so that an id from before a restart is never taken for a current one.
        client = Client(
            secrets.randbits(64),
            instance,
            args.owner,
            args.verifier,
            principal,
            address,
            self._clock(),
            protection,
        )
        self._by_id[client.id] = self._unconfirmed[client.name] = client
        return client

    def create_session(
        self, args: wire.CreateSessionArgs, principal: Hashable
    ) -> wire.CreateSessionResult:
        """Make a session, and confirm its client if need be (RFC 8881 18.36.4)."""
        client = self.client(args.client_id)
        if client.principal != principal and not client.is_confirmed:
            raise NfsError(Status.CLID_INUSE)
        if client.last_session and args.sequence == client.sequence:
            return client.last_session
        if args.sequence != (client.sequence + 1) % 2**32:
            raise NfsError(Status.SEQ_MISORDERED)
        if args.flags & ~wire.SESSION_FLAGS:
            raise NfsError(Status.INVAL)
        fore = negotiate_channel(args.fore, self._cache_budget.available(client.address))
        require_usable(args.back)
        if len(client.sessions) >= limits.MAX_SESSIONS_PER_CLIENT:
            raise LimitError(Status.NOSPC, "sessions of one client")
        self._session_budget.require(client.address, Status.NOSPC)
        if not client.is_confirmed:
            if previous := self._confirmed.get(client.name):
                self.remove(previous)
            self._confirmed[client.name] = self._unconfirmed.pop(client.name)
            client.is_confirmed = True
        session = Session(secrets.token_bytes(16), client, fore)
        client.sessions[session.id] = self._sessions[session.id] = session
        self._count(session, 1)
        self.renew(client)
        # No callback is ever sent, so the back channel can be whatever the client likes.
        back = replace(args.back, header_padding=0, rdma=[])
        client.sequence = args.sequence
        client.last_session = wire.CreateSessionResult(
            session.id, args.sequence, args.flags & wire.BACK_CHANNEL, fore, back
        )
        return client.last_session

    def client(self, client_id: int) -> Client:
        client = self._by_id.get(client_id)
        # RFC 8881 18.35.4: one that is not confirmed lasts a lease, whenever the timer comes by.
        if client and not client.is_confirmed and self.has_expired(client):
            self.remove(client)
        if client is None or client.is_gone:
            raise NfsError(Status.STALE_CLIENTID)
        return client

    def of_owner(self, instance: ServerInstance, owner: bytes) -> Client | None:
        return self._confirmed.get((instance, owner))

    def of_instance(self, instance: ServerInstance) -> list[Client]:
        return [client for client in self._by_id.values() if client.instance is instance]

    def session(self, session_id: bytes) -> Session:
        if session_id not in self._sessions:
            raise NfsError(Status.BADSESSION)
        return self._sessions[session_id]

    def destroy_session(self, session: Session) -> None:
        del self._sessions[session.id], session.client.sessions[session.id]
        self._count(session, -1)

    def destroy_client(self, client_id: int) -> None:
        client = self.client(client_id)
        if client.sessions or client.states:
            raise NfsError(Status.CLIENTID_BUSY)
        self.remove(client)

    def renew(self, client: Client) -> None:
        client.renewed_at = self._clock()

    def has_expired(self, client: Client) -> bool:
        if any(slot.is_busy for session in client.sessions.values() for slot in session.slots):
            return False  # It is waiting for us, not we for it.
        return self._clock() - client.renewed_at > self.lease_seconds

    def confirmed(self) -> list[Client]:
        return list(self._confirmed.values())

    def remove_expired(self) -> None:
        """Remove the clients whose leases have expired (RFC 8881 8.3).

        A client with opens or locks is kept for three lease periods, so that it survives a short
        outage. It is kept no longer, because its locks also block SMB users.
        """
        for client in list(self._by_id.values()):
            patience = self.lease_seconds * (_COURTESY_LEASES if client.states else 1)
            if self._clock() - client.renewed_at > patience and self.has_expired(client):
                self.remove(client)

    def remove(self, client: Client) -> None:
        for session in list(client.sessions.values()):
            self.destroy_session(session)
        del self._by_id[client.id]
        del (self._confirmed if client.is_confirmed else self._unconfirmed)[client.name]
        self._client_budget.add(client.address, -1)
        client.is_gone = True
        self._on_gone(client)

    def _count(self, session: Session, sign: int) -> None:
        self._session_budget.add(session.client.address, sign)
        self._cache_budget.add(session.client.address, sign * session.cache_size)
