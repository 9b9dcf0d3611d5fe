"""The text of a new configuration."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

import tomlkit
from tomlkit.items import Table

from gateway.common.text import escape_controls
from gateway.setup.drafts import Draft

_WIDTH = 98
_COMMENTS = {
    "path": "What clients mount.",
    "acl": 'Who enforces access on the server: "windows" or "posix".',
    "clients": 'As in exports(5), such as "10.0.0.0/24(rw)".',
    "act_as": "The work is done in each user's own SMB session.",
    "source_address": "Samba has the gateway's settings for these two alone.",
    "read_only": "For all but those in write_list.",
    "per_user": "Each user has a folder of their own in it, under their name.",
    "new_files": "They get the modes and owners that they would over SMB.",
    "guests": "A uid without an account has what a guest has.",
    "watch": "The share has `strict rename`.",
}


def render(
    drafts: Sequence[Draft], notes: Sequence[str], credentials: Path, state_dir: Path, listen: str
) -> str:
    document = tomlkit.document()
    _comment(document, "Written by `abegate init`. Try any change with `abegate check`.")
    for note in notes:
        _comment(document, f"Warning: {note}")
    for draft in (draft for draft in drafts if not draft.is_safe):
        _comment(document, f"Left out {draft.share}: {draft.remarks[0]}")
    document.add(tomlkit.nl())
    _comment(document, "Keep this folder: without it every client must remount.")
    document["state_dir"] = str(state_dir)
    document["nfs"] = {"listen": listen}
    exports = tomlkit.aot()
    for draft in (draft for draft in drafts if draft.is_safe):
        exports.append(_export(draft, credentials))
    document["export"] = exports
    return tomlkit.dumps(document)


def _export(draft: Draft, credentials: Path) -> Table:
    table = tomlkit.table()
    for remark in draft.remarks:
        _comment(table, f"Warning: {remark}")
    for key, value in draft.keys.items():
        item = tomlkit.item(value)
        table[key] = item.comment(_COMMENTS[key]) if key in _COMMENTS else item
        if key == "share":
            table["credentials"] = str(credentials)
    return table


def _comment(place: tomlkit.TOMLDocument | Table, text: str) -> None:
    """Return a TOML comment, with any line break escaped, since that would end it."""
    for line in textwrap.wrap(escape_controls(text), _WIDTH, subsequent_indent="  "):
        place.add(tomlkit.comment(line))
