"""What a check found."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import StrEnum

from gateway.common.errors import SetupError, UnavailableError
from gateway.smb.status import SmbError


class Outcome(StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAILED = "failed"


@dataclass(frozen=True, slots=True)
class Finding:
    """The outcome of one check, with the remedy if it did not pass."""

    outcome: Outcome
    # The export, server or file that it is about.
    subject: str
    check: str
    detail: str
    remedy: str = ""


@dataclass(frozen=True, slots=True)
class Check:
    """Where one check reports."""

    record: Callable[[Finding], None]
    subject: str = ""
    name: str = ""

    def about(self, subject: object) -> "Check":
        return replace(self, subject=str(subject))

    def named(self, name: str) -> "Check":
        return replace(self, name=name)

    @contextmanager
    def trying(self, name: str) -> Iterator["Check"]:
        """Run one check in a block. An error fails that check, and the next one still runs."""
        check = self.named(name)
        try:
            yield check
        except SetupError as error:
            check.fail(error.cause, error.remedy)
        except SmbError as error:
            check.fail(str(error), "see the SMB server's log for the cause")
        except UnavailableError as error:
            check.fail(str(error), "see that the SMB server and any domain controller answer")
        except OSError as error:
            check.fail(str(error), "run this as the user that the gateway runs as")

    def ok(self, detail: str) -> None:
        self.report(Outcome.OK, detail)

    def warn(self, detail: str, remedy: str) -> None:
        self.report(Outcome.WARNING, detail, remedy)

    def fail(self, detail: str, remedy: str) -> None:
        self.report(Outcome.FAILED, detail, remedy)

    def report(self, outcome: Outcome, detail: str, remedy: str = "") -> None:
        self.record(Finding(outcome, self.subject, self.name, detail, remedy))
