"""One export as the policy service knows it: its share, its rules and its accounts."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from gateway.acl import rights
from gateway.acl.descriptor import Descriptor
from gateway.acl.principal import Principal
from gateway.acl.sid import Sid
from gateway.common import dos
from gateway.common.errors import SetupError, UnavailableError
from gateway.config.credentials import Credentials
from gateway.config.schema import Config, ExportConfig
from gateway.policy import accounts
from gateway.policy.evaluator import Rules, ShareFacts, evaluate
from gateway.policy.values import Decision, ExportState, Identity, Subject, source_of
from gateway.smb import files, srvsvc
from gateway.smb.link import Link, diagnose
from gateway.smb.pipes import PipeWorker
from gateway.smb.status import ProtocolError, SmbError
from gateway.smb.tree import Target

log = logging.getLogger(__name__)

_ATTRIBUTES = {"hidden": dos.HIDDEN, "system": dos.SYSTEM, "offline": dos.OFFLINE}
_RETRY_SECONDS = 1.0
# A server that is merely slow to answer must not put the export out of service.
_MIN_FACTS_SECONDS = 10


class ExportSource:
    def __init__(self, config: Config, export: ExportConfig, credentials: Credentials) -> None:
        self.path = export.path
        self.max_age = config.cache.max_age_seconds
        self._export = export
        self._unix_groups = config.identity.unix_groups
        self._rules = Rules(
            is_posix=export.acl == "posix",
            hidden_attributes=sum(_ATTRIBUTES[name] for name in export.hide),
            recalls_offline=export.offline == "recall",
        )
        self._link = Link(Target(export.share.server, "IPC$", credentials, export.encrypt))
        self._worker = PipeWorker(self._link)
        # Its own, or a queue of look-ups could let the share's facts expire for everyone.
        self._share_worker = PipeWorker(self._link)
        self._facts: ShareFacts | None = None
        self._facts_expire = 0.0
        self._epoch = secrets.randbits(64)

    async def start(self) -> None:
        await self._link.start()
        try:
            await self._refresh()
        except ProtocolError as error:
            raise SetupError(
                f"cannot read the ACL of the share {self._export.share}: {error}",
                "put the service account in `admin users`, and let it reach the server's RPC pipes",
            ) from error
        except SmbError as error:
            target = replace(self._link.target, share=self._export.share.name)
            raise diagnose(target, error) from error

    async def follow(self, on_change: Callable[[], None]) -> None:
        """No server reports a change to a share's ACL or flags, so ask again and again."""
        failing = False
        while True:
            await asyncio.sleep(_RETRY_SECONDS if failing else self.max_age / 3)
            before = self.state()
            try:
                await self._refresh()
                failing = False
            except SmbError as error:
                if not failing:
                    log.warning("cannot read the settings of %s: %s", self._export.share, error)
                failing = True
            if self.state() != before:
                on_change()

    async def close(self) -> None:
        self._link.close()
        await self._worker.close()
        await self._share_worker.close()

    def state(self) -> ExportState:
        facts = self._current_facts()
        outage = "" if facts else f"{self._export.share} does not answer"
        varies = bool(facts and facts.has_abe)
        return ExportState(self.path, source_of(self._export), self._epoch, varies, outage)

    def evaluate(self, identity: Identity, subjects: Sequence[Subject]) -> list[Decision]:
        facts = self._current_facts()
        if facts is None:
            raise UnavailableError(self.state().outage)
        return [evaluate(identity, subject, facts, self._rules) for subject in subjects]

    async def resolve_identity(self, uid: int, gids: Sequence[int]) -> Identity:
        try:
            return await self._worker.run(
                lambda pipes: accounts.resolve_identity(pipes, uid, gids, self._unix_groups)
            )
        except SmbError as error:
            raise UnavailableError(f"cannot look up uid {uid}: {error}") from error

    async def resolve_sids(self, sids: Sequence[Sid]) -> dict[Sid, Principal]:
        try:
            return await self._worker.run(lambda pipes: accounts.resolve_sids(pipes, sids))
        except SmbError as error:
            raise UnavailableError(f"cannot look up SIDs: {error}") from error

    async def resolve_unix_ids(
        self, uids: Sequence[int], gids: Sequence[int]
    ) -> dict[Sid, Principal]:
        try:
            return await self._worker.run(
                lambda pipes: accounts.resolve_unix_ids(pipes, uids, gids)
            )
        except SmbError as error:
            raise UnavailableError(f"cannot look up Unix ids: {error}") from error

    def _current_facts(self) -> ShareFacts | None:
        return self._facts if time.monotonic() < self._facts_expire else None

    async def _refresh(self) -> None:
        asked_at, name = time.monotonic(), self._export.share.name
        # The ABE flag comes only in the reply to a TREE_CONNECT.
        tree = await (await self._link.tree()).sibling(name)
        try:
            is_samba = await files.is_samba(tree)
        finally:
            await tree.disconnect()
        raw = await self._share_worker.run(lambda pipes: srvsvc.share_descriptor(pipes, name))
        facts = ShareFacts(_share_acl(raw), tree.maximal_access, tree.has_abe, is_samba)
        if facts != self._facts:
            self._facts, self._epoch = facts, secrets.randbits(64)
        self._facts_expire = asked_at + max(self.max_age, _MIN_FACTS_SECONDS)


def _share_acl(raw: bytes | None) -> Descriptor:
    if raw is None:
        raise ProtocolError("the server does not send it")
    try:
        descriptor = Descriptor.unpack(raw)
    except ValueError as error:
        raise ProtocolError(str(error)) from error
    if descriptor.dacl is None:
        return descriptor
    dacl = tuple(replace(ace, mask=rights.expand_generic(ace.mask)) for ace in descriptor.dacl)
    return replace(descriptor, dacl=dacl)
