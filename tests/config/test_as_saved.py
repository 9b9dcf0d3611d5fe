"""The configuration, credentials, rule and mapping files, as people save and type them."""

import os
import re

import pytest

from gateway.cli.rule_file import keys_of, read_rules, rules_text
from gateway.common.errors import SetupError
from gateway.config.credentials import Credentials, credentials_text, load_credentials
from gateway.config.id_table import load_id_table
from gateway.config.loading import load_config

CONFIG = """# Bürö
[nfs]
listen = "0.0.0.0:2049"

[[export]]
path = "/bürö"
share = "smb://nas/temp/new"
credentials = "files.cred"
acl = "windows"
clients = [
    "10.0.0.0/24(rw)",
    "10.0.1.0/24(ro)",
]
valid_users = ['CORP\\tom', '@CORP\\bürö']
"""
CREDENTIALS = "username=gateway\ndomain=CORP\npassword=a=b #ü\n"
RULES = '[[rule]]\npath = "/bürö"\nabe = "on"\nhide = ["hidden"]\nexcept = [\'CORP\\tom\']\n'
IDS = "[users]\n'CORP\\tom' = 1000\n[groups]\n'bürö' = 100\n"
FILES = {
    "config": (CONFIG, load_config),
    "credentials": (CREDENTIALS, load_credentials),
    "rules": (RULES, lambda path: list(map(keys_of, read_rules(path)))),
    "ids": (IDS, load_id_table),
}


def spaced(text):
    return "".join(f" \t{line.replace('=', ' =  ', 1)}  \n" for line in text.splitlines())


SAVINGS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "empty lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "spaces around everything": lambda text: spaced(text).encode(),
    "spaces in quotes": lambda text: re.sub(
        r'(?<!path = )"([\w.][^"\n]*)"', r'" \1 "', text
    ).encode(),
    "double quotes": lambda text: text.replace("'", '"').encode(),
    "doubled backslashes": lambda text: text.replace("\\", "\\\\").replace("'", '"').encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(kind, content):
        (tmp_path / "file").touch(0o600)
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return FILES[kind][1](tmp_path / "file")

    return read


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("kind", FILES)
def test_each_file_gives_the_same_however_it_is_saved(read, kind, saving):
    assert read(kind, SAVINGS[saving](FILES[kind][0])) == read(kind, FILES[kind][0])


@pytest.mark.parametrize(
    "share",
    [
        *(r"'\\nas\temp\new'", r'"\\nas\temp\new"', r'"\\\\nas\\temp\\new"', r'"\\nas\\temp\\new"'),
        *('"//nas/temp/new"', '"SMB://nas:445/temp/new/"', r"' \\nas\temp/new\ '"),
    ],
)
def test_a_share_in_any_form(read, share):
    (export,) = read("config", CONFIG.replace('"smb://nas/temp/new"', share)).export
    assert str(export.share) == "smb://nas:445/temp/new"
    assert (export.path, export.valid_users) == ("/bürö", ("CORP\\tom", "@CORP\\bürö"))


@pytest.mark.parametrize(
    "account",
    [r"CORP\gateway", r"CORP\\gateway", "CORP/gateway", "gateway@CORP", "CORP\\gateway\ndom=corp"],
)
def test_an_account_in_any_form(read, account):
    found = read("credentials", f"user={account}\nPassword=a=b #ü\n")
    assert found == Credentials("gateway", "a=b #ü", "CORP")
    assert "a=b" not in repr(found)


def test_spaces_that_belong_to_a_password(read, caplog):
    exact = Credentials("gateway", " secret ", "CORP")
    assert read("credentials", credentials_text(exact)) == exact
    assert not caplog.text
    assert read("credentials", "user=gateway\npassword= secret \n").password == "secret"
    assert "line 2: the spaces around the password are left out" in caplog.text


def test_what_is_exported_is_read_back(read, tmp_path):
    read(
        "rules",
        r"""[[rule]]
        path = "/a\tb\\n \"c\" "
        uncacheable_files = ['a\b', "\u0009* "]""",
    )
    rules = read_rules(tmp_path / "file")
    assert keys_of(rules[0]) == {"path": '/a\tb\\n "c" ', "uncacheable_files": ["a\\b", "\t* "]}
    assert read("rules", rules_text(rules)) == list(map(keys_of, rules))


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("config", "clients", "client", "10: export[1].client is not a known key; did you mean"),
        ("config", "[nfs]", "[nsf]", "2: nsf is not a known key; did you mean nfs?"),
        ("config", "24(ro)", "24 (ro)", "12: export[1].clients[2]: '10.0.1.0/24 (ro)' is not"),
        ("config", 'acl = "windows"', "", "5: export[1].acl is missing"),
        ("config", '"windows"', "\u201cwindows\u201d", "9: not valid TOML: Invalid value; use"),
        ("config", "acl =", "acl\xa0=", "9: not valid TOML: Expected '=' after a key"),
        ("config", '"smb://nas/temp/new"', '"\\\\nas\\temp\\"', "7: not valid TOML"),
        ("config", "smb://nas", r"\\\\u:secret@nas", "7: export[1].share: the share names a user"),
        ("rules", "abe", "abee", "3: rule[1].abee is not a known key; did you mean abe?"),
        ("rules", '"on"', "true", "3: rule[1].abe cannot be True"),
        ("ids", "[groups]", "[group]", "3: group is not a known key; did you mean groups?"),
        ("ids", "100\n", "-1\n", "4: groups.bürö cannot be -1"),
        ("ids", "1000", "1000\nann = 1000", "1: users: CORP\\tom and ann have one id"),
        ("credentials", "password", "pasword", "3: not a known key and value; did you mean pa"),
        ("credentials", "password=a=b", "secret", "3: not a known key and value"),
        ("credentials", "domain=CORP", "password=secret", "3: line 2 gives another password"),
        ("credentials", "=gateway", "=LAB\\gateway", "1: the username has another domain than"),
        ("credentials", "=gateway", "=gateway%secret", "1: the username holds more than"),
    ],
)  # fmt: skip
def test_a_doubt_is_named_with_its_file_and_line(read, kind, old, new, message):
    with pytest.raises(SetupError) as caught:
        read(kind, FILES[kind][0].replace(old, new))
    assert f"/file, line {message}" in str(caught.value)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(("kind", "line"), [("config", 1), ("credentials", 3), ("ids", 4)])
def test_a_code_page_is_not_guessed(read, kind, line):
    with pytest.raises(SetupError, match=f"file, line {line}: .* is neither UTF-8 nor UTF-16"):
        read(kind, FILES[kind][0].encode("cp1252"))


@pytest.mark.parametrize(
    ("mode", "gid", "who"),
    [(0o600, 7, None), (0o640, 0, None), (0o640, 7, "the group 7"), (0o604, 0, "everybody")],
)
def test_a_password_that_others_can_read_draws_a_warning(tmp_path, caplog, mode, gid, who):
    (path := tmp_path / "file").write_text(CREDENTIALS)
    os.chown(path, 0, gid)
    path.chmod(mode)
    load_credentials(path)
    expected = [f"{who} can read the password in {path}; run chmod 600 on it"] if who else []
    assert caplog.messages == expected
