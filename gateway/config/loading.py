"""Reading the configuration, with one line to say what is wrong with it."""

import difflib
import re
import tomllib
from collections.abc import Container
from pathlib import Path
from types import UnionType
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gateway.common.errors import SetupError
from gateway.config.lines import line_of
from gateway.config.schema import Config
from gateway.config.text import read_text, with_plain_backslashes

M = TypeVar("M", bound=BaseModel)

_SLIPS = {
    "[\u2018\u2019\u201c\u201d\u201e]": "use straight quotes, not a word processor's",
    "[\xa0\u200b\ufeff]": "it has a space that is not a plain one, so type it again",
    r'\\"': "a backslash before a quote does not end the text, so leave it out",
    r"=\s*[^\s\"'\[{0-9tf]": "put the value in quotes",
}


def load_config(path: Path) -> Config:
    return load_toml(path, Config, "the configuration", "create it, or name another with --config")


def load_toml(
    path: Path, model: type[M], what: str, remedy: str, verbatim: Container[str] = ()
) -> M:
    """Read a TOML file against a model. Strings are stripped, but for the `verbatim` keys."""
    text = with_plain_backslashes(read_text(path, what, remedy))
    try:
        values = _trimmed(tomllib.loads(text), verbatim)
        return model.model_validate(
            values, context={"folder": path.absolute().parent, "file": path}
        )
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(path, text, error) from None
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the better clue.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        cause, remedy = _explain(model, first)
        line = line_of(text, first["loc"], first["input"])
        raise SetupError(f"{path}{f', line {line}' if line else ''}: {cause}", remedy) from None


def _trimmed(value: Any, verbatim: Container[str]) -> Any:
    if isinstance(value, dict):
        return {k: v if k in verbatim else _trimmed(v, verbatim) for k, v in value.items()}
    if isinstance(value, list):
        return [_trimmed(item, verbatim) for item in value]
    return value.strip() if isinstance(value, str) else value


def _syntax_error(path: Path, text: str, error: tomllib.TOMLDecodeError) -> SetupError:
    lines = text.rstrip().split("\n")
    cause, _, place = str(error).rpartition(" (at ")
    number = int(match[1]) if (match := re.match(r"line (\d+)", place)) else len(lines)
    line = "".join(lines[number - 1 : number])
    hints = (hint for pattern, hint in _SLIPS.items() if re.search(pattern, line))
    return SetupError(
        f"{path}, line {number}: not valid TOML: {cause}", next(hints, "correct that line")
    )


def _explain(model: type[BaseModel], error: ErrorDetails) -> tuple[str, str]:
    location = error["loc"]
    key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in location).lstrip(".")
    if error["type"] == "extra_forbidden":
        known = _keys_beside(model, location)
        nearest = difflib.get_close_matches(str(location[-1]), known, n=1)
        remedy = f"did you mean {nearest[0]}?" if nearest else f"use one of {', '.join(known)}"
        return f"{key} is not a known key", remedy
    if location in (("export",), ("rule",)):
        return f"there is no list of {key}s", f"begin each with a line [[{key}]]"
    if error["type"] == "missing":
        return f"{key} is missing", "add it"
    if error["type"] == "value_error":
        cause, _, remedy = str(error["ctx"]["error"]).rpartition("; ")
        return f"{key}: {cause}" if key else cause, remedy
    wanted = error["msg"].replace("Input", "it").replace("Tuple", "it").replace("tuple", "list")
    given = error["input"]
    # A table or list of the wrong shape may well be a name and a password.
    is_plain = not (given and isinstance(given, dict | list))
    shown = repr(given) if is_plain else "a list" if isinstance(given, list) else "a table"
    return f"{key} cannot be {shown}", wanted.replace(" after validation", "")


def _keys_beside(model: Any, location: tuple[int | str, ...]) -> list[str]:
    for part in location[:-1]:
        model = get_args(model)[0] if isinstance(part, int) else model.model_fields[part].annotation
        model = get_args(model)[0] if isinstance(model, UnionType) else model  # Optional.
    assert issubclass(model, BaseModel)
    return [field.alias or name for name, field in model.model_fields.items()]
