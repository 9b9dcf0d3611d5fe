"""Text files as people save them."""

import codecs
import re
from pathlib import Path

from gateway.common.errors import SetupError
from gateway.config.unit_credentials import readable

# Everything in TOML that can hold a quote or a backslash. Only the last kind is captured.
_TOKENS = re.compile(
    r"""\#.*|'''(?s:.*?)'''|'.*?'|\"\"\"(?s:\\.|.)*?\"\"\"|"((?:\\.|[^"\\\n])*)\""""
)
_MEANT_ESCAPES = re.compile(r'\\[\\"]|\\u[0-9A-Fa-f]{4}|\\U[0-9A-Fa-f]{8}')


def read_text(path: Path, what: str, remedy: str) -> str:
    """Read a file in any encoding that editors save by default, and with any kind of line ends."""
    try:
        data = readable(path).read_bytes()
    except OSError as error:
        raise SetupError(f"cannot read {what} {path}: {error.strerror}", remedy) from None
    encoding = _encoding_of(data)
    try:
        return _with_newlines(data.decode(encoding)).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = _with_newlines(data[: error.start].decode(encoding)).count("\n") + 1
        # A code page cannot be told from its bytes, and a guess could name somebody else.
        raise SetupError(
            f"{path}, line {line}: {what} is neither UTF-8 nor UTF-16", "save it as UTF-8"
        ) from None


def with_plain_backslashes(toml: str) -> str:
    r"""Takes "\\server\share" and "CORP\tom" as they are meant.

    To TOML the first is an error, and the second has a tab. Only a path could want one.
    """

    def doubled(token: re.Match[str]) -> str:
        text = token[1] or ""
        is_plain = "\\" in _MEANT_ESCAPES.sub("", text) and not text.lstrip().startswith("/")
        return token[0].replace("\\", "\\\\") if is_plain and '"' not in text else token[0]

    return _TOKENS.sub(doubled, toml)


def _encoding_of(data: bytes) -> str:
    """Return a file's encoding. Without a mark, UTF-16 shows by the NUL in its first character."""
    if data.startswith(codecs.BOM_UTF16_LE) or data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data.startswith((codecs.BOM_UTF16_BE, b"\0")) else "utf-8"


def _with_newlines(text: str) -> str:
    return re.sub(r"\r+\n|\r", "\n", text)
