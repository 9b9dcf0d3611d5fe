"""Asking NFS and SMB the same questions, and showing the answers side by side."""

from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from gateway.demo import tree
from gateway.harness.nfs_user import NfsUser
from gateway.harness.smb_user import SmbUser
from gateway.nfs.wire.numbers import Attr


@dataclass(frozen=True)
class Answer:
    """What one user got for one path, from NFS and from SMB."""

    path: str
    user: str
    # A directory's names or a file's text; None where access was denied.
    nfs: list[str] | str | None
    smb: list[str] | str | None
    # Attribute 88; None for a file.
    uncacheable_dirent_metadata: bool | None

    @property
    def is_right(self) -> bool:
        return self.nfs == self.smb and self.uncacheable_dirent_metadata is not False


def ask(name: str, nfs: NfsUser, smb: SmbUser) -> list[Answer]:
    answers = []
    for entry in tree.READERS:
        path = f"/{tree.SHARE}/{entry}"
        if path.endswith("/"):
            number = Attr.UNCACHEABLE_DIRENT_METADATA
            marked = nfs.attributes(path, number)[number]
            answers.append(Answer(path[:-1], name, nfs.listing(path), smb.listing(path), marked))
        else:
            by_nfs, by_smb = _text(nfs.contents(path)), _text(smb.contents(path))
            answers.append(Answer(path, name, by_nfs, by_smb, None))
    return answers


def show(answers: list[Answer], console: Console) -> None:
    listings = _table("list", "as", "through NFS", "from Samba", "attr 88", "")
    reads = _table("read", "as", "through NFS", "from Samba", "")
    previous = ""
    for answer in sorted(answers, key=lambda answer: answer.path):
        verdict = Text("ok", "green") if answer.is_right else Text("WRONG", "bold red")
        within = answer.path.removeprefix(f"/{tree.SHARE}").lstrip("/") or "."
        path = "" if answer.path == previous else within
        cells = (path, answer.user, _cell(answer.nfs), _cell(answer.smb))
        previous = answer.path
        if answer.uncacheable_dirent_metadata is None:
            reads.add_row(*cells, verdict)
        else:
            listings.add_row(*cells, str(answer.uncacheable_dirent_metadata).lower(), verdict)
    console.print("", listings, "", reads, "", sep="")


def _table(*headers: str) -> Table:
    columns = (Column(header, overflow="fold") for header in headers)
    return Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)


def _text(data: bytes | None) -> str | None:
    return None if data is None else data.decode(errors="replace")


def _cell(value: list[str] | str | None) -> Text:
    if value is None:
        return Text("denied", "dim")
    return Text(" ".join(value) if isinstance(value, list) else f"{len(value)} bytes")
