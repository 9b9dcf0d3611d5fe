"""One export as the policy service knows it: its share, its rules and its accounts."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Concatenate, ParamSpec, TypeVar

import grpc
from cachetools import LRUCache, TTLCache

from gateway.acl.sid import Sid
from gateway.api import policy_pb2 as pb
from gateway.common.errors import OutageError, UnavailableError
from gateway.common.paths import is_within
from gateway.config.reloading import Plan
from gateway.config.schema import USER_LISTS, ExportConfig
from gateway.grpc_support.interceptor import RequestError
from gateway.policy import messages
from gateway.policy.accounts import user_lists
from gateway.policy.accounts.idmap import IdMap
from gateway.policy.accounts.resolver import AccountResolver
from gateway.policy.engine.evaluator import Evaluator, ExportSettings
from gateway.policy.engine.share_access import ShareInfo, UserLists
from gateway.policy.model.rules import Hiding, Rule, Settings
from gateway.policy.model.values import ExportState, UserToken, export_fingerprint
from gateway.policy.server.share_acl import read_share_acl
from gateway.smb import files
from gateway.smb.dcerpc import samr
from gateway.smb.dcerpc.pipes import PipeWorker, WithheldError
from gateway.smb.status import SmbError
from gateway.smb.transport.connector import TreeConnector
from gateway.smb.transport.diagnosis import diagnose
from gateway.smb.transport.tree import Target

log = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

_RETRY_SECONDS = 1.0
_CACHE_SECONDS = 5
_INCOMPLETE_SECONDS = 3
_LOG_AGAIN_SECONDS = 60
# A server that is merely slow to answer must not put the export out of service.
_MIN_SHARE_INFO_SECONDS = 10


class ExportPolicy:
    """One export's share settings, rules and accounts. Its epoch changes whenever they do."""

    def __init__(self, plan: Plan, export: ExportConfig, rules_outage: Callable[[], str]) -> None:
        """`rules_outage` says why the rules may be out of date, if they may."""
        config = plan.config
        credentials = plan.credentials[export.path]
        self._rules_outage = rules_outage
        self.path = export.path
        self.max_age = config.cache.max_age_seconds
        self.config = export
        defaults = Settings(hide=Hiding.of(export.hide), offline=export.offline)
        self._settings = ExportSettings(
            export.acl == "posix",
            Rule("", defaults),
            export.act_as == "user",
            export.share.server.is_loopback,
        )
        self._rules: tuple[Rule, ...] = ()
        # The gids that NFS clients last sent for each uid.
        self.claims: LRUCache[int, tuple[int, ...]] = LRUCache(10_000)
        self.names: TTLCache[Sid, str] = TTLCache(10_000, self.max_age)
        self._recent: TTLCache[Hashable, Any] = TTLCache(10_000, min(self.max_age, _CACHE_SECONDS))
        self._warned: set[str] = set()
        self._log_again_at = 0.0
        self._connector = TreeConnector(Target.of(export, credentials, "IPC$"))
        self._worker = PipeWorker(self._connector)
        # Its own, or a queue of look-ups could let the share's settings expire for everyone.
        self._share_worker = PipeWorker(self._connector)
        self._accounts = AccountResolver(
            self._worker, self._connector.target, config.identity, plan.id_table
        )
        self._share_accounts = AccountResolver(
            self._share_worker, self._connector.target, config.identity, plan.id_table
        )
        self._share_info: ShareInfo | None = None
        self._share_info_expires = 0.0
        self._epoch = self._accounts_epoch = secrets.randbits(64)

    async def start(self) -> None:
        """Connect and read the share's settings. After an OutageError, `follow` goes on trying."""
        await self._connector.start()
        try:
            await self._refresh()
            if (
                self._share_info and self._share_info.samba_version is None
            ):  # Samba lets every account ask.
                await self._worker.run(samr.connect)
        except UnavailableError as error:
            raise OutageError(str(error), f"the user lists of {self.path} need that") from error
        except WithheldError:
            raise
        except SmbError as error:
            target = replace(self._connector.target, share=self.config.share.name)
            raise diagnose(target, error) from error

    async def follow(self, on_change: Callable[[], None]) -> None:
        """Poll the share's settings for ever, since no server reports a change to them."""
        failing = self._share_info is None
        while True:
            await asyncio.sleep(_RETRY_SECONDS if failing else self.max_age / 3)
            before = self.state()
            try:
                await self._refresh()
                failing = False
            except (SmbError, UnavailableError) as error:
                if not failing:
                    log.warning("cannot read the settings of %s: %s", self.config.share, error)
                failing = True
            if self.state() != before:
                on_change()

    async def close(self) -> None:
        self._connector.close()
        await self._worker.close()
        await self._share_worker.close()
        self._accounts.close()
        self._share_accounts.close()

    def set_rules(self, rules: Iterable[Rule]) -> None:
        """Take those of the rules that lie in this export."""
        own = tuple(rule for rule in rules if is_within(rule.path, self.path))
        if own != self._rules:
            self._rules, self._epoch = own, secrets.randbits(64)

    def state(self) -> ExportState:
        share_info = self._current_share_info()
        outage = self._rules_outage() if share_info else f"{self.config.share} does not answer"
        has_abe = bool(share_info and share_info.has_abe)
        return ExportState(
            self.path,
            export_fingerprint(self.config),
            self._epoch,
            has_abe,
            outage,
            self._rules,
            self._accounts_epoch,
        )

    def evaluator(self, user_token: UserToken, scope: pb.Scope) -> Evaluator:
        share_info = self._current_share_info()
        if share_info is None:
            raise UnavailableError(self.state().outage)
        return Evaluator(
            user_token, share_info, self._settings, messages.scope_from(scope, share_info.has_abe)
        )

    def lifetime(self, usual: float, is_complete: bool) -> float:
        """Return how long a look-up's answer may be cached.

        In a domain an incomplete one lasts briefly, since a winbind or SSSD that is in trouble just
        says that it knows no such account.
        """
        return (
            usual
            if is_complete or not self._accounts.is_in_domain
            else min(usual, _INCOMPLETE_SECONDS)
        )

    async def look_up(
        self, question: Callable[Concatenate[IdMap, P], T], *args: P.args, **keys: P.kwargs
    ) -> T:
        """Run one of the look-ups of `policy.accounts`."""
        try:
            return await self._accounts.ask(question, *args, **keys)
        except WithheldError as error:
            if time.monotonic() >= self._log_again_at:
                self._log_again_at = time.monotonic() + _LOG_AGAIN_SECONDS
                log.error("%s refuses its users: %s", self.path, error)
            raise RequestError(grpc.StatusCode.FAILED_PRECONDITION, "", str(error)) from error

    async def look_up_cached(self, question: Callable[..., T], *args: Hashable) -> T:
        """As `look_up`, cached for a few seconds.

        For administrators' scripts, and never for NFS.
        """
        answer: T | None = self._recent.get((question, args))
        if answer is None:
            answer = self._recent[question, args] = await self.look_up(question, *args)
        return answer

    def forget(self) -> None:
        self._recent.clear()
        self.names.clear()

    async def flush(self) -> None:
        """Forget all accounts, and start an epoch in which gateways forget them too."""
        with suppress(SmbError, UnavailableError):  # Then the user lists will soon expire anyway.
            await self._refresh()
        self.forget()
        self._epoch = self._accounts_epoch = secrets.randbits(64)

    def _current_share_info(self) -> ShareInfo | None:
        return self._share_info if time.monotonic() < self._share_info_expires else None

    async def _refresh(self) -> None:
        asked_at = time.monotonic()
        name = self.config.share.name
        # The ABE flag comes only in the reply to a TREE_CONNECT.
        tree = await (await self._connector.tree()).sibling(name)
        try:
            version = await files.samba_version(tree)
        finally:
            await tree.disconnect()
        acl = await read_share_acl(self._share_worker, self.config.share, version is not None)
        lists = await self._user_lists()
        share_info = ShareInfo(acl, tree.maximal_access, tree.has_abe, version, lists)
        if share_info != self._share_info:
            self._share_info, self._epoch = share_info, secrets.randbits(64)
        self._share_info_expires = asked_at + max(self.max_age, _MIN_SHARE_INFO_SECONDS)

    async def _user_lists(self) -> UserLists:
        if not any(getattr(self.config, key) for key in USER_LISTS):
            return UserLists(read_only=self.config.is_read_only)
        lists, warnings = await self._share_accounts.ask(user_lists.resolve, self.config)
        for warning in sorted(warnings - self._warned):
            log.warning("in the user lists of %s, %s", self.path, warning)
        self._warned = warnings
        return lists
