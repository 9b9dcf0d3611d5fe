"""Running account look-ups off the event loop."""

import logging
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Concatenate, ParamSpec, TypeVar

from cachetools import TTLCache

from gateway.acl.sid import UNIX_USERS, member
from gateway.common.errors import UnavailableError
from gateway.config.id_table import IdTable, load_id_table
from gateway.config.schema import IdentityConfig
from gateway.ldap.connection import DirectoryError
from gateway.ldap.controllers import Controllers
from gateway.ldap.directory import Directory
from gateway.policy.accounts import idmap_backends, idmap_nss
from gateway.policy.accounts.idmap import IdMap
from gateway.policy.accounts.lookup import AccountLookup
from gateway.smb.dcerpc.lsa import Domain, Lsa
from gateway.smb.dcerpc.pipes import Pipes, PipeWorker, WithheldError
from gateway.smb.dcerpc.samr import Samr
from gateway.smb.status import SmbError
from gateway.smb.transport.tree import Target

log = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

_SSSD_RANGE = range(200_000, 2_000_200_000)
_ALL_BUT_ROOT = range(1, 2**32 - 1)


class AccountResolver:
    """Runs look-ups on a PipeWorker, and keeps the handles and the LDAP connection they use."""

    def __init__(
        self,
        worker: PipeWorker,
        target: Target,
        config: IdentityConfig,
        table: IdTable | None = None,
        shared_seconds: float = 0,
    ) -> None:
        """`table` is that of `config`, if it has been read already.

        Parts of an answer may be up to `shared_seconds` old.
        """
        self._shared_seconds = shared_seconds
        self.forget()
        self._worker = worker
        self._target = target
        self._config = config
        self._backends = [_backend(name, config, table) for name in config.mapping]
        self._lookup: tuple[Pipes, AccountLookup] | None = None
        # It outlasts the pipes, as it knows how long to leave a failing controller alone.
        self._directory: tuple[Domain, Directory | None] | None = None

    @property
    def is_in_domain(self) -> bool:
        return bool(self._directory and self._directory[1])

    def forget(self) -> None:
        """Begin a new cache, which no look-up that has already begun can reach."""
        self._recent: TTLCache[Hashable, object] = TTLCache(1024, self._shared_seconds)

    async def ask(
        self, question: Callable[Concatenate[IdMap, P], T], *args: P.args, **keys: P.kwargs
    ) -> T:
        """Run `question` with the server's IdMap.

        Raises UnavailableError if no answer can be had.
        """
        try:
            return await self._worker.run(lambda pipes: question(self._open(pipes), *args, **keys))
        except WithheldError:
            raise
        except SmbError as error:
            cause = error.__cause__ if isinstance(error.__cause__, DirectoryError) else error
            raise UnavailableError(f"cannot look up accounts: {cause}") from error

    def close(self) -> None:
        """Close the LDAP connection. Call it once the worker has stopped."""
        if self._directory and self._directory[1]:
            self._directory[1].close()

    def _open(self, pipes: Pipes) -> IdMap:
        recent = self._recent
        if self._lookup is None or self._lookup[0] is not pipes:
            lsa = Lsa(pipes)
            local = lsa.account_domain()
            home = lsa.joined_domain() or local
            if self._directory is None or self._directory[0] != home:
                directory = self._directory_of(lsa, local, home)
                self.close()
                self._directory = home, directory
            shows_unix_ids = bool(lsa.by_sid([member(UNIX_USERS, 0)]))
            samr = Samr(pipes, local.sid)
            directory = self._directory[1]
            lookup = AccountLookup(lsa, samr, local, home, directory, shows_unix_ids, recent)
            self._lookup = pipes, lookup
        return IdMap(replace(self._lookup[1], recent=recent), self._backends, self._config)

    def _directory_of(self, lsa: Lsa, local: Domain, home: Domain) -> Directory | None:
        server, credentials = self._target.server, self._target.credentials
        if not home.dns_name:
            return None
        is_controller = local.sid == home.sid
        is_of_domain = is_controller or home.is_called(credentials.domain)
        if not is_of_domain and lsa.by_name(local.name, [credentials.username]):
            log.warning(
                "%s is an account of %s alone, so the users of %s are anonymous; "
                "give the gateway an account in the domain", credentials.account, server, home.name,
            )  # fmt: skip
            return None
        hosts = self._config.controllers or ((server.host,) if is_controller else ())
        return Directory(Controllers(home.dns_name, home.sid, hosts, credentials), home.sid)


def _backend(
    name: str, config: IdentityConfig, table: IdTable | None
) -> idmap_backends.IdMapBackend:
    match name:
        case "nss":
            return idmap_nss.OnHost()
        case "rid":
            assert config.ids
            return idmap_backends.Rid(config.ids, config.base_rid)
        case "rfc2307":
            return idmap_backends.Rfc2307(config.ids or _ALL_BUT_ROOT)
        case "sssd":
            return idmap_backends.Sssd(config.ids or _SSSD_RANGE, config.slice_size)
        case "static":
            assert config.table
            return idmap_backends.Static(table or load_id_table(config.table))
    return idmap_nss.OnServer()
