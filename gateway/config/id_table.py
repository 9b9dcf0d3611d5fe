"""The file that gives accounts their uids and gids by hand."""

from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, field_validator

from gateway.config.loading import load_toml

_Ids = dict[str, Annotated[int, Field(ge=0, lt=2**32 - 1, strict=True)]]


class IdTable(BaseModel):
    """The uids and gids of accounts, by their names or SIDs."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    users: _Ids = {}
    groups: _Ids = {}

    @field_validator("users", "groups")
    @classmethod
    def _one_to_one(cls, ids: dict[str, int]) -> dict[str, int]:
        seen: dict[int | str, str] = {}
        for name, number in ids.items():
            for key, fault in ((number, "have one id"), (name.strip().casefold(), "are one name")):
                if key in seen:
                    raise ValueError(f"{seen[key]} and {name} {fault}; keep one of them")
                seen[key] = name
        return ids


def load_id_table(path: Path) -> IdTable:
    return load_toml(path, IdTable, "the table of ids", "correct `table` under [identity]")
