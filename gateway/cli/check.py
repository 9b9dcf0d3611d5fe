"""`abegate check`."""

import logging
import sys
from pathlib import Path

import click

from gateway.cli.options import config_option, json_option


@click.command()
@config_option
@click.option(
    "--smb-conf",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="Also compare each export with its share in Samba's file.",
)
@click.option("--verbose", is_flag=True, help="Also print each check that passes.")
@json_option
def check(config_path: Path, smb_conf: Path | None, verbose: bool, as_json: bool) -> None:
    """Try everything that `serve` needs, and say how to put right what fails."""
    import asyncio
    from dataclasses import asdict

    from gateway.cli.output import print_json, say
    from gateway.setup.checking import check_everything
    from gateway.setup.findings import Check, Finding, Outcome, summary

    findings: list[Finding] = []

    def record(finding: Finding) -> None:
        findings.append(finding)
        if verbose and not as_json:
            say(f"{finding.outcome:9}{finding.subject}: {finding.check}: {finding.detail}")
            if finding.remedy:
                say(f"{'':9}remedy: {finding.remedy}")

    logging.disable(logging.WARNING)  # What `serve` would log is a finding here.
    asyncio.run(check_everything(Check(record), config_path, smb_conf))
    outcomes = [finding.outcome for finding in findings]
    if as_json:
        print_json([asdict(finding) for finding in findings])
    else:
        for line in () if verbose else summary(findings):
            say(line)
        say(", ".join(f"{outcome}: {outcomes.count(outcome)}" for outcome in Outcome))
    if Outcome.FAILED in outcomes:
        sys.exit(1)
