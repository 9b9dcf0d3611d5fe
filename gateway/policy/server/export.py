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

from gateway.acl import rights
from gateway.acl.sid import Sid
from gateway.api import policy_pb2 as pb
from gateway.common.errors import OutageError, UnavailableError
from gateway.common.paths import is_within
from gateway.common.users import User
from gateway.config.schema import USER_LISTS, Config, ExportConfig
from gateway.grpc_support.interceptor import RequestError
from gateway.policy import messages
from gateway.policy.accounts import forcing, tokens, user_lists
from gateway.policy.accounts.idmap import IdMap
from gateway.policy.engine.evaluator import Evaluator, ExportSettings
from gateway.policy.engine.share_access import ShareInfo, UserLists
from gateway.policy.model.rules import Hiding, Rule, Settings
from gateway.policy.model.values import ExportState, UserToken, export_fingerprint
from gateway.policy.server.connection import RecentToken, ServerConnection
from gateway.policy.server.share_acl import FOR_EVERYBODY, read_share_acl
from gateway.smb import files
from gateway.smb.dcerpc import samr
from gateway.smb.dcerpc.pipes import WithheldError
from gateway.smb.status import SmbError
from gateway.smb.transport.diagnosis import diagnose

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

    def __init__(
        self,
        config: Config,
        export: ExportConfig,
        server: ServerConnection,
        rules_outage: Callable[[], str],
    ) -> None:
        """`rules_outage` says why the rules may be out of date, if they may."""
        self.server = server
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
        self._share_info: ShareInfo | None = None
        self._share_info_expires = 0.0
        self._epoch = self._accounts_epoch = secrets.randbits(64)

    async def start(self) -> None:
        """Connect and read the share's settings. After an OutageError, `follow` goes on trying."""
        await self.server.connector.start()
        try:
            await self._refresh()
            if (
                self._share_info and self._share_info.samba_version is None
            ):  # Samba lets every account ask.
                await self.server.worker.run(samr.connect)
        except UnavailableError as error:
            raise OutageError(str(error), f"the user lists of {self.path} need that") from error
        except WithheldError:
            raise
        except SmbError as error:
            target = replace(self.server.connector.target, share=self.config.share.name)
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
            if is_complete or not self.server.accounts.is_in_domain
            else min(usual, _INCOMPLETE_SECONDS)
        )

    async def look_up(
        self, question: Callable[Concatenate[IdMap, P], T], *args: P.args, **keys: P.kwargs
    ) -> T:
        """Run one of the look-ups of `policy.accounts`."""
        try:
            return await self.server.accounts.ask(question, *args, **keys)
        except WithheldError as error:
            if time.monotonic() >= self._log_again_at:
                self._log_again_at = time.monotonic() + _LOG_AGAIN_SECONDS
                log.error("%s refuses its users: %s", self.path, error)
            raise RequestError(grpc.StatusCode.FAILED_PRECONDITION, "", str(error)) from error

    async def own_token(self, user: User) -> tuple[UserToken, float]:
        """Return a user's token, and for how many more seconds it may be used."""
        asked_at, known = time.monotonic(), self.server.tokens.get(user)
        max_age = self.max_age - self.server.shared_seconds
        # Asked twice for one export, it is by another gateway or by somebody who wants news.
        if known and self.path not in known.given_for:
            known.given_for.add(self.path)
            return known.user_token, max_age - (asked_at - known.asked_at)
        lately = self.server.tokens
        own = await self.look_up(tokens.of_user, user)
        lately.pop(user, None)
        if not own.is_anonymous:
            lately[user] = RecentToken(own, asked_at, {self.path})
        return own, self.lifetime(max_age, not own.is_anonymous)

    async def on_share(self, own: UserToken) -> UserToken:
        """Return the token that a user has for the export's files."""
        export = self.config
        if not (export.force_user or export.force_group or export.guest_only or export.guests):
            return own
        return await self.look_up(forcing.on_share, export, own)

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
        self.server.forget_tokens()
        self._epoch = self._accounts_epoch = secrets.randbits(64)

    def _current_share_info(self) -> ShareInfo | None:
        return self._share_info if time.monotonic() < self._share_info_expires else None

    async def _refresh(self) -> None:
        asked_at = time.monotonic()
        share_info = await self._read_share_info()
        if share_info != self._share_info:
            self._share_info, self._epoch = share_info, secrets.randbits(64)
        self._share_info_expires = asked_at + max(self.max_age, _MIN_SHARE_INFO_SECONDS)

    async def _read_share_info(self) -> ShareInfo:
        pipes, share = await self.server.connector.tree(), self.config.share
        if self.config.per_user:  # It is another share for each user, and their sessions obey it.
            return ShareInfo(FOR_EVERYBODY, rights.ALL, False, (0, 0), await self._user_lists())
        # The ABE flag comes only in the reply to a TREE_CONNECT.
        tree = await pipes.sibling(share.name)
        try:
            version = await files.samba_version(tree)
        finally:
            await tree.disconnect()
        acl = await read_share_acl(self.server.share_worker, share, version is not None)
        has_abe = tree.has_abe and self.config.share_abe
        return ShareInfo(acl, tree.maximal_access, has_abe, version, await self._user_lists())

    async def _user_lists(self) -> UserLists:
        if not any(getattr(self.config, key) for key in USER_LISTS):
            return UserLists(read_only=self.config.is_read_only)
        lists, warnings = await self.server.share_accounts.ask(user_lists.resolve, self.config)
        for warning in sorted(warnings - self._warned):
            log.warning("in the user lists of %s, %s", self.path, warning)
        self._warned = warnings
        return lists
