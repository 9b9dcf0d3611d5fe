import ipaddress

import pytest

from gateway.common.errors import SetupError
from gateway.config.clients import Options, options_for, parse_rule
from gateway.config.loading import load_config

GOOD = """
[nfs]
listen = "0.0.0.0:2049"
[[export]]
path = "/projects"
share = "smb://files.example.com/projects"
credentials = "files.cred"
acl = "windows"
clients = ["10.0.0.0/24(rw)"]
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("clients", "client", "export[1].client is not a known key; did you mean clients?"),
        ("listen", "lisen", "nfs.lisen is not a known key; did you mean listen?"),
        ('acl = "windows"', "", "export[1].acl is missing"),
        ('"windows"', '"nt"', "cannot be 'nt'; it should be 'windows' or 'posix'"),
        (
            '"/projects"',
            "/projects",
            "line 5: not valid TOML: Invalid value; put the value in quotes",
        ),
        ('"/projects"', '"projects"', "write it like /projects"),
        ("[[export]]", "[export]", "[[export]]"),
        (":2049", ":99999", "write it like 0.0.0.0:2049"),
        ('"0.0.0.0:2049"', "2049", "put it in quotes"),
        ("smb://files.example.com/projects", "smb://files", "is no share address"),
        ("smb://", "smb://u:secret@", "put that in the credentials file"),
        ("24(rw)", "24 (rw)", "no space between them"),
        ("24(rw)", "33(rw)", "no IP address or network"),
        ("[nfs]", '[identity]\nmapping = "rid"\n[nfs]', "the rid mapping has no range"),
        ("[nfs]", '[identity]\nmapping = "ad"\n[nfs]', "'rfc2307'"),
        ("[nfs]", '[identity]\nrange = "10-99"\n[nfs]', "no mapping uses the range"),
        ("[nfs]", '[identity]\nmapping = "rid"\nrange = "0-9"\n[nfs]', "no range of ids"),
        ("[nfs]", '[identity]\nmapping = "static"\n[nfs]', "give both or neither"),
        ("[nfs]", '[identity]\ncontrollers = "dc:389"\n[nfs]', "without a port"),
        ("[nfs]", '[identity.principals]\n"host/a" = "b"\n[nfs]', "has no realm"),
        ("(rw)", "(rw,insecrue)", "did you mean insecure?"),
        ('["10.0.0.0/24(rw)"]', "[]", "at least 1"),
        ("[nfs]", '[policy]\nconnect = "host:7443"\n[nfs]', "only mutual TLS"),
        ("[nfs]", '[policy]\nlisten = "unix:/a\\u0000"\n[nfs]', "neither a Unix socket nor a host"),
        ("[nfs]", '[policy]\nlisten = "unix:/a"\nconnect = "unix:/b"\n[nfs]', "both listen and"),
        (
            "[[export]]",
            GOOD[GOOD.index("[[") :].replace('cts"', 'cts/x"') + "[[export]]",
            "overlap",
        ),
    ],
)
def test_a_mistake_is_named_with_its_remedy(tmp_path, old, new, message):
    (tmp_path / "c").write_text(GOOD.replace(old, new, 1))
    with pytest.raises(SetupError) as caught:
        load_config(tmp_path / "c")
    assert message in str(caught.value)
    assert "secret" not in str(caught.value)


def test_the_most_specific_form_of_rule_wins_and_then_the_first():
    texts = ["*(anonuid=1)", "*.lab(anonuid=2)", "10.0.0.0/255.0.0.0(anonuid=3)"]
    rules = [parse_rule(t) for t in [*texts, "10.1.0.0/16(anonuid=4)", "10.1.1.1(anonuid=5)"]]

    def winner(address, name=""):
        return options_for(rules, ipaddress.ip_address(address), name).anonuid

    assert [winner("::2"), winner("::2", "a.LAB"), winner("10.1.0.9"), winner("10.1.1.1")] == [
        1,
        2,
        3,
        5,
    ]


def test_the_defaults_are_those_of_exports():
    assert parse_rule("host").options == Options(writable=False, root_squash=True, secure=True)
