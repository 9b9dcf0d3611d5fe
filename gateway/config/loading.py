"""Reading the configuration, with one line to say what is wrong with it."""

import codecs
import difflib
import tomllib
from pathlib import Path
from types import UnionType
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gateway.common.errors import SetupError
from gateway.config.schema import Config

M = TypeVar("M", bound=BaseModel)


def read_text(path: Path, what: str, remedy: str) -> str:
    """Read a file in any of the encodings that editors save by default."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SetupError(f"cannot read {what} {path}: {error.strerror}", remedy) from None
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if is_utf16 else "utf-8-sig").replace("\r\n", "\n")
    except UnicodeError:
        raise SetupError(f"{what} {path} is not UTF-8 text", "save it as UTF-8") from None


def load_config(path: Path) -> Config:
    return load_toml(path, Config, "the configuration", "create it, or name another with --config")


def load_toml(path: Path, model: type[M], what: str, remedy: str) -> M:
    text = read_text(path, what, remedy)
    try:
        return model.model_validate(tomllib.loads(text), context={"folder": path.absolute().parent})
    except tomllib.TOMLDecodeError as error:
        raise SetupError(f"{path} is not valid TOML: {error}", "correct that line") from None
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the better clue.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        cause, remedy = _explain(model, first)
        raise SetupError(f"{path}: {cause}", remedy) from None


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
    return f"{key} cannot be {error['input']!r}", wanted.replace(" after validation", "")


def _keys_beside(model: Any, location: tuple[int | str, ...]) -> list[str]:
    for part in location[:-1]:
        model = get_args(model)[0] if isinstance(part, int) else model.model_fields[part].annotation
        model = get_args(model)[0] if isinstance(model, UnionType) else model  # Optional.
    assert issubclass(model, BaseModel)
    return [field.alias or name for name, field in model.model_fields.items()]
