"""This gateway's NFS clients, and what they were refused, as messages."""

from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from typing import TypeVar

from gateway.api import admin_pb2, gateway_pb2
from gateway.common.errors import FileError
from gateway.common.paths import is_within
from gateway.view.interface.caller import label_of, squash
from gateway.view.interface.changes import READ, WRITE
from gateway.view.interface.reports import ClientReport, ClientReporting, Denial, has_several_users
from gateway.view.namespace import Namespace

T = TypeVar("T", int, str)

_ACCESS = {0: "", READ: "read", WRITE: "write", READ | WRITE: "read,write"}
_BEYOND_ALL = 2**64


class ClientRequests:
    """Answers the errands about NFS clients, and turns denials into messages."""

    def __init__(self, gateway: str, namespace: Namespace, reporter: ClientReporting) -> None:
        self._gateway = gateway
        self._namespace = namespace
        self._reporter = reporter

    async def all(self) -> admin_pb2.ListClientsResponse:
        clients = [await self._client(report) for report in self._reporter.reports()]
        return admin_pb2.ListClientsResponse(clients=clients)

    async def evict(self, client_id: str) -> admin_pb2.EvictClientResponse:
        report = await self._reporter.evict(client_id)
        return admin_pb2.EvictClientResponse(client=await self._client(report) if report else None)

    async def describe(self, denial: Denial) -> gateway_pb2.Denial:
        path = await self._namespace.path_of(denial.filehandle) if denial.filehandle else ""
        if denial.name:
            path += "/" + denial.name.decode(errors="replace")
        user = label_of(denial.caller.user)
        return gateway_pb2.Denial(
            time=denial.time,
            client=str(denial.caller.peer.address),
            uid=user if isinstance(user, int) else None,
            principal=user if isinstance(user, str) else "",
            user=self._account(denial, path),
            operation=denial.operation,
            path=path or "/",
            lost=denial.lost,
        )

    def _account(self, denial: Denial, path: str) -> str:
        """Return a refused user's name, if it is cached.

        Looking it up would make refusals a way to keep the SMB server busy.
        """
        for export in self._namespace.exports:
            options = export.nearest_options(denial.caller)
            if options and is_within(path, export.path):
                user = squash(denial.caller.user, options)
                with suppress(FileError):
                    known = user and export.policy().known_user_token(user)
                    return known.name if known else "" if user else "anonymous"
        return ""

    async def _client(self, report: ClientReport) -> admin_pb2.Client:
        client = admin_pb2.Client(
            id=report.id,
            name=report.name.decode(errors="backslashreplace"),
            address=report.address,
            gateway=self._gateway,
            idle_seconds=round(report.idle_seconds, 3),
            asked_for_88=report.asked_for_88,
            several_users=has_several_users(report.export_uses),
            mounts=_mounts(report),
        )
        for held in report.opens:
            path = await self._namespace.path_of(held.filehandle)
            client.opens.add(
                path=path,
                uids=_only(int, held.users),
                principals=_only(str, held.users),
                access=_ACCESS[held.access],
                deny=_ACCESS[held.deny],
            )
        for filehandle, (start, end, exclusive) in report.locks:
            client.locks.add(
                path=await self._namespace.path_of(filehandle),
                offset=start,
                length=0 if end == _BEYOND_ALL else end - start,
                exclusive=exclusive,
            )
        client.opens.sort(key=lambda held: held.path)
        client.locks.sort(key=lambda held: (held.path, held.offset))
        return client


def _mounts(report: ClientReport) -> list[admin_pb2.Mount]:
    users: defaultdict[tuple[str, bool], dict[int | str | None, float]] = defaultdict(dict)
    for (export, is_private, user), used_at in report.export_uses.items():
        users[export, is_private][user] = used_at
    mounts = []
    for (export, is_private), times in sorted(users.items()):
        uids, principals = _only(int, times), _only(str, times)
        mounts.append(
            admin_pb2.Mount(export=export, private=is_private, uids=uids, principals=principals)
        )
        mounts[-1].last_used.FromSeconds(int(max(times.values())))
    return mounts


def _only(kind: type[T], users: Collection[object]) -> list[T]:
    return sorted(user for user in users if isinstance(user, kind))
