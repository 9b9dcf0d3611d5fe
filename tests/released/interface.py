"""The product's interface as lines of the form `subject: fact`, and what breaks a stored list."""

import importlib
import pkgutil
import tomllib
import types
import typing
from pathlib import Path

import click
from pydantic import BaseModel

import gateway.api
from gateway.cli.main import abegate
from gateway.cli.rule_file import RuleEntry
from gateway.config import clients, credentials
from gateway.config.schema import Config

ROOT = Path(__file__).parents[2]
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.txt"))
_REQUIRES = ": requires "
_GENERATORS_OWN = ("_", "GRPC_", "first_version_is_lower")


def stored(release, name):
    return set((release / name).read_text().splitlines())


def breaches(released, present):
    """A fact that is gone is one, and so is a new requirement of a subject that was released."""
    subjects = {line.partition(": ")[0] for line in released}
    gone = [f"gone: {line}" for line in released - present if _REQUIRES not in line]
    demands = (line for line in present - released if _REQUIRES in line)
    return sorted(gone + [f"new: {it}" for it in demands if it.partition(": ")[0] in subjects])


def declared():
    return {
        *commands(abegate, "abegate"),
        *keys(Config, "abegate.toml"),
        *keys(RuleEntry, "[[rule]]"),
        *(f"credentials file: key {key}" for key in credentials._KEYS),
        *(f"clients: option {word}" for word in (*clients._FLAGS, *clients._IDS)),
        *(f"clients: option sec={flavor}" for flavor in clients.Flavor),
        *_python_names(),
    }


def commands(command, words):
    context = click.Context(command, **command.context_settings)
    yield f"{words}: exists"
    arguments = [one for one in command.params if isinstance(one, click.Argument)]
    for parameter in command.params:
        if parameter in arguments:
            names = [f"argument {arguments.index(parameter) + 1}"]
        else:
            names = [*parameter.opts, *parameter.secondary_opts]
        for name in names:
            yield from (f"{words}: {name} {fact}" for fact in _facts(parameter))
            if parameter.required:
                yield f"{words}{_REQUIRES}{name}"
    yield from (f"{words}: {name} helps" for name in context.help_option_names)
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), f"{words} {name}")


def _facts(parameter):
    if getattr(parameter, "is_flag", False):
        yield "takes no value"
    else:
        yield "takes any number of values" if parameter.nargs < 0 else f"takes {parameter.nargs}"
    if parameter.multiple:
        yield "may be repeated"
    if parameter.envvar:
        yield f"is read from {parameter.envvar}"
    yield from (f"may be {choice}" for choice in getattr(parameter.type, "choices", ()))


def keys(model, table):
    for name, field in model.model_fields.items():
        key = field.alias or name
        yield f"{table}: key {key}"
        if field.is_required():
            yield f"{table}{_REQUIRES}{key}"
        for part in _parts(field.annotation):
            if typing.get_origin(part) is typing.Literal:
                yield from (f"{table}: {key} may be {value}" for value in typing.get_args(part))
            elif isinstance(part, type) and issubclass(part, BaseModel):
                yield from keys(part, f"{table} {key}")


def _parts(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from _parts(argument)


def _python_names():
    for found in pkgutil.iter_modules(gateway.api.__path__, "gateway.api."):
        for name, value in vars(importlib.import_module(found.name)).items():
            if not (name.startswith(_GENERATORS_OWN) or isinstance(value, types.ModuleType)):
                yield f"python: {found.name}.{name}"
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    for script, name in scripts.items():
        if callable(pkgutil.resolve_name(name)):
            yield f"python: {name} runs {script}"
    # As docs/monitoring.md uses it, but on counts of its own.
    type(pkgutil.resolve_name("gateway.common.metrics:counts"))().nfs[9].add(0.1, 0)
    yield "python: gateway.common.metrics.counts.nfs[operation].add(seconds, status)"
