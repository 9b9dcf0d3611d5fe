"""`abegate rule`."""

import os
from collections.abc import Iterable
from pathlib import Path

import click

from gateway.api import admin_pb2 as pb
from gateway.api.admin_pb2_grpc import AdminServiceStub
from gateway.api.rules_pb2 import Rule
from gateway.cli.options import json_option
from gateway.cli.output import print_json, print_table, say
from gateway.cli.remote import calls_admin_service
from gateway.cli.rule_file import RuleEntry, keys_of, read_rules, rules_text
from gateway.common.errors import SetupError

_KEYS = ("abe", "hide", "except", "offline", "uncacheable_files")


@click.group()
def rule() -> None:
    """Rules on a folder and all below it."""


@rule.command("set")
@click.argument("path")
@click.option("--abe", type=click.Choice(["on", "off", "share"]), help="Filter listings by ACL.")
@click.option("--hide", metavar="LIST", help="Any of hidden,system,offline; or none.")
@click.option(
    "--except", "excepted", metavar="ACCOUNT", multiple=True,
    help="A user or @group from whom --hide hides nothing. May be repeated.",
)  # fmt: skip
@click.option("--offline", type=click.Choice(["recall", "deny"]), help="On opening offline files.")
@click.option(
    "--uncacheable-files", "globs", metavar="GLOB", multiple=True,
    help="Files that get attribute 87, such as '*.db,*.ldb'; '' for none.",
)  # fmt: skip
@click.option(
    "--unset", type=click.Choice(["abe", "hide", "offline", "uncacheable-files"]), multiple=True,
    help="Follow the folder above again in this. May be repeated.",
)  # fmt: skip
@json_option
@calls_admin_service
def set_rule(
    admin: AdminServiceStub,
    path: str,
    abe: str | None,
    hide: str | None,
    excepted: tuple[str, ...],
    offline: str | None,
    globs: tuple[str, ...],
    unset: tuple[str, ...],
    as_json: bool,
) -> None:
    """Add a rule, or change some of its settings."""
    if excepted and hide is None:
        raise click.UsageError("--except goes with --hide")
    hidden = [word.strip() for word in (hide or "").split(",") if word.strip() not in ("", "none")]
    entry = RuleEntry.model_validate(
        {
            "path": path,
            "abe": abe,
            "hide": None if hide is None else hidden,
            "except": list(excepted),
            "offline": offline,
            "uncacheable_files": list(filter(None, ",".join(globs).split(","))) if globs else None,
        }
    )
    request = pb.SetRuleRequest(
        path=path, settings=entry.message().settings, unset=[n.replace("-", "_") for n in unset]
    )
    changed = admin.SetRule(request).rule
    print_json(_described(changed)) if as_json else _show([changed], as_json)


@rule.command("list")
@click.argument("path", default="/")
@json_option
@calls_admin_service
def list_rules(admin: AdminServiceStub, path: str, as_json: bool) -> None:
    """Show the rules, or those on and below a path."""
    _show(admin.ListRules(pb.ListRulesRequest(path=path)).rules, as_json)


@rule.command()
@click.argument("path")
@json_option
@calls_admin_service
def remove(admin: AdminServiceStub, path: str, as_json: bool) -> None:
    """Remove the rule on a folder."""
    removed = admin.RemoveRule(pb.RemoveRuleRequest(path=path)).rule
    print_json(_described(removed)) if as_json else say(f"Removed the rule on {removed.path}")


@rule.command()
@click.argument("file", type=click.Path(path_type=Path, readable=False), default="-")
@calls_admin_service
def export(admin: AdminServiceStub, file: Path) -> None:
    """Write every rule as TOML, to a file or to standard output."""
    # Of a rule that waits and one that is in place at the same path, the latter comes first.
    by_path: dict[str, Rule] = {}
    for one in admin.ListRules(pb.ListRulesRequest()).rules:
        by_path.setdefault(one.path, one)
    text = rules_text(by_path.values())
    is_replaced = file.is_file() or not os.path.lexists(file)  # As a device must not be.
    try:
        with click.open_file(file, "w", encoding="utf-8", atomic=is_replaced) as output:
            output.write(text)
    except OSError as error:
        raise SetupError(f"cannot write {file}: {error.strerror}", "name another file") from None


@rule.command("import")
@click.argument("file", type=click.Path(path_type=Path, readable=False))
@click.option("--replace", is_flag=True, help="Remove the rules that the file lacks.")
@click.option("--allow-empty", is_flag=True, help="Let --replace remove every rule.")
@click.option("--allow-missing", is_flag=True, help="Let a rule wait for its folder to be made.")
@json_option
@calls_admin_service
def import_rules(
    admin: AdminServiceStub,
    file: Path,
    replace: bool,
    allow_empty: bool,
    allow_missing: bool,
    as_json: bool,
) -> None:
    """Store the rules in a file: all of them, or none."""
    rules = read_rules(Path("/dev/stdin") if str(file) == "-" else file)
    if replace and not (rules or allow_empty):
        raise SetupError(
            f"{'standard input' if str(file) == '-' else file} holds no rule, "
            "so --replace would remove them all",
            "add --allow-empty if that is meant",
        )
    request = pb.ImportRulesRequest(rules=rules, replace=replace, allow_missing=allow_missing)
    _show(admin.ImportRules(request).rules, as_json)


def _described(one: Rule) -> dict[str, object]:
    return keys_of(one) | {"missing": one.missing}


def _show(rules: Iterable[Rule], as_json: bool) -> None:
    if as_json:
        return print_json(list(map(_described, rules)))
    rows = []
    for one in rules:
        values = (keys_of(one).get(key, "") for key in _KEYS)
        cells = (", ".join(v) or "none" if isinstance(v, list) else v for v in values)
        rows.append((f"{one.path} (missing)" if one.missing else one.path, *cells))
    if not rows:
        return say("There are no rules.")
    return print_table(("path", *(key.replace("_", " ") for key in _KEYS)), rows)
