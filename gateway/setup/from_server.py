"""Exports for the shares that a server lists."""

from collections.abc import Sequence

from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.setup.drafts import Draft, new_draft
from gateway.setup.findings import Outcome
from gateway.setup.share_checks import check_share
from gateway.setup.signing_in import signed_in
from gateway.smb.dcerpc import srvsvc
from gateway.smb.status import SmbError


async def draft_from_server(
    server: Endpoint,
    credentials: Credentials,
    chosen: Sequence[str],
    clients: Sequence[str],
    acl: str | None,
) -> list[Draft]:
    async with signed_in(server, credentials) as worker:
        try:
            listed = await worker.run(srvsvc.list_shares)
        except SmbError as error:
            raise SetupError(
                f"{server} does not list its shares: {error}",
                "let the service account reach the server's RPC pipes",
            ) from error
        spelling = {name.casefold(): name for name in (*chosen, *listed)}
        # A chosen share need not be in the list, which leaves out the unbrowseable ones.
        names = [spelling[name.casefold()] for name in chosen]
        names = names or [name for name, is_plain in listed.items() if is_plain]
        drafts = [new_draft(server, name, clients) for name in dict.fromkeys(names)]
        for draft in drafts:
            with draft.filling_in():
                if not listed.get(draft.share, True):
                    raise SetupError("it is no ordinary share of files", "choose another")
                if draft.share.casefold() in ("homes", credentials.username.casefold()):
                    raise SetupError("it may be the service account's home", "choose another")
            if draft.is_safe:
                _choose_acl(draft, acl)
                await check_share(
                    draft.report, draft.export(), credentials, worker, Outcome.WARNING
                )
        return drafts


def _choose_acl(draft: Draft, acl: str | None) -> None:
    if acl:
        draft.keys["acl"] = acl
        return
    # The POSIX check never grants more than the Windows one. But a file that is created the POSIX
    # way on a share with Windows ACLs is open to everyone.
    draft.keys |= {"acl": "posix", "read_only": True}
    draft.report.warn(
        "SMB does not tell which kind of ACL a share has, so this is posix and read-only",
        "state the kind with --acl, or correct `acl` and then remove `read_only`",
    )
