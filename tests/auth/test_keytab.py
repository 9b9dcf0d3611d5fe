"""Credentials with a keytab, as far as they can be judged without a KDC."""

import importlib.util

import krb5
import pytest

from gateway.auth.errors import explain
from gateway.auth.initiator import SignInError, new_context
from gateway.auth.keytab import principal_of
from gateway.common.errors import SetupError
from gateway.config.credentials import load_credentials

HELD = ("gateway@A.EXAMPLE", "GW$@A.EXAMPLE", "twin@A.EXAMPLE", "twin@B.EXAMPLE")


@pytest.fixture
def load(tmp_path):
    library = krb5.init_context()
    keytab = krb5.kt_resolve(library, bytes(tmp_path / "k"))
    for name in HELD:
        principal = krb5.parse_name_flags(library, name.encode())
        krb5.kt_add_entry(
            library, keytab, principal, 1, 0, krb5.init_keyblock(library, 18, b"k" * 32)
        )

    def write_and_load(lines):
        (tmp_path / "c").write_text(
            "\n".join(["keytab=k" * ("keytab" not in lines), *lines.split()])
        )
        return load_credentials(tmp_path / "c")

    return write_and_load


@pytest.mark.parametrize(
    ("lines", "principal"),
    [
        ("username=gateway", HELD[0]),
        ("username=A\\Gateway", HELD[0]),
        ("username=gw$ domain=A", HELD[1]),
        ("username=twin domain=A.EXAMPLE", HELD[2]),
        ("username=twin@b.example domain=A", HELD[3]),
    ],
)
def test_the_keytab_spells_the_principal(load, lines, principal):
    assert principal_of(load(lines)) == principal


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("username=other", "no key for other, only for GW"),
        ("username=gateway@B.EXAMPLE", "no key for gateway@B.EXAMPLE"),
        ("username=twin domain=A", "in several realms"),
        ("username=gateway password=x", "both a password and a keytab"),
        ("username=gateway keytab=", "no password or keytab"),
        ("username=gateway keytab=missing", "cannot read the keytab .*missing: No such file"),
        ("username=gateway keytab=c", "cannot use .* as a keytab"),
    ],
)
def test_faults(load, lines, cause):
    with pytest.raises(SetupError, match=cause):
        principal_of(load(lines))


def test_a_keytab_that_all_can_read(load, caplog):
    keytab = load("username=gateway").keytab
    assert not caplog.text
    keytab.chmod(0o644)
    load("username=gateway")
    assert f"everybody can read the keys in {keytab}" in caplog.text


def test_without_the_extra(load, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(SignInError, match=r"not installed.*\[kerberos\]"):
        new_context(load("username=gateway"), "cifs", "localhost")


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ("Clock skew too great", "clock is too far"),
        ("Clock skew too great in KDC reply", "clock is too far"),
        ("Ticket expired", "counts as expired"),
        ("Cannot find KDC for requested realm", "no KDC of R"),
        ("Cannot resolve network address for KDC in requested realm", "no KDC of R"),
        ("Decrypt integrity check failed", "out of date"),
        ("Password has expired", "has expired"),
        ("KDC has no support for encryption type", "no kind of key in common"),
        ("Key table entry not found", "no kind of key in common"),
        ("Generic preauthentication failure", "no kind of key in common"),
    ],
)
def test_the_librarys_codes(message, cause):
    library = krb5.init_context()
    codes = range(-1765328384, -1765328128)
    (code,) = (c for c in codes if str(krb5.Krb5Error(library, c)) == f"{message} {c}")
    error = explain(code, "", "a@R", "cifs/h")
    assert cause in error.cause
    assert error.is_refusal == (cause == "out of date")
