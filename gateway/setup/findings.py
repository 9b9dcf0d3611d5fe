"""What a check found."""

from collections.abc import Callable, Iterator, Sequence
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


def summary(findings: Sequence[Finding]) -> Iterator[str]:
    """Yield one line for each subject, and below it what is wrong. The worst come last."""
    by_subject: dict[str, list[Finding]] = {}
    for finding in findings:
        by_subject.setdefault(finding.subject, []).append(finding)
    rank = list(Outcome).index
    worst = {name: max((f.outcome for f in own), key=rank) for name, own in by_subject.items()}
    for subject in sorted(worst, key=lambda subject: rank(worst[subject])):
        yield f"{worst[subject]:9}{subject}"
        for finding in by_subject[subject]:
            if finding.outcome is not Outcome.OK:
                yield f"{'':9}{finding.check}: {finding.detail}"
                yield f"{'':9}remedy: {finding.remedy}"
