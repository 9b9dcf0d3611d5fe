"""The exports that `init` means to write, and the shares that it leaves out."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError

from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint
from gateway.config.schema import ExportConfig
from gateway.setup.findings import Check, Finding, Outcome

_NOT_FOR_EXPORT = {
    "printers": "it holds printers",
    "print$": "it holds printer drivers",
    "ipc$": "it holds no files",
    "admin$": "it is an administrative share",
}


@dataclass
class Draft:
    """The export that `init` would write for one share, with what it found on the way."""

    share: str
    # As they go into the file, but for `credentials`.
    keys: dict[str, Any]
    findings: list[Finding] = field(default_factory=list)

    @property
    def report(self) -> Check:
        return Check(self.findings.append, self.share)

    @property
    def is_safe(self) -> bool:
        return all(finding.outcome is not Outcome.FAILED for finding in self.findings)

    @property
    def remarks(self) -> list[str]:
        """Its warnings, or else why it is left out."""
        wanted = Outcome.WARNING if self.is_safe else Outcome.FAILED
        return [f"{f.detail}; {f.remedy}" for f in self.findings if f.outcome is wanted]

    def export(self) -> ExportConfig:
        try:
            return ExportConfig.model_validate(self.keys | {"credentials": "."})
        except ValidationError as error:
            (key, *_), message = error.errors()[0]["loc"] or ("",), error.errors()[0]["msg"]
            if key in ("path", "share"):
                raise _unusable_name() from None
            cause, _, remedy = message.removeprefix("Value error, ").rpartition("; ")
            raise SetupError(cause, remedy) from None

    @contextmanager
    def filling_in(self) -> Iterator[None]:
        """Run a block that fills the draft in. An error in it leaves the share out."""
        with self.report.trying("share"):
            yield


def new_draft(server: Endpoint, share: str, clients: Sequence[str]) -> Draft:
    quoted = re.sub(r"[%?#]", lambda match: f"%{ord(match[0]):02X}", share)
    keys = {"path": f"/{share}", "share": f"smb://{server}/{quoted}", "acl": "posix"}
    draft = Draft(share, keys | {"clients": list(clients)})
    with draft.filling_in():
        if reason := _NOT_FOR_EXPORT.get(share.casefold()):
            raise SetupError(reason, "export an ordinary share of files instead")
        if not share.isprintable() or draft.export().share.name != share:
            raise _unusable_name()
    return draft


def _unusable_name() -> SetupError:
    return SetupError("its name cannot be an export's path", "write its [[export]] by hand")
