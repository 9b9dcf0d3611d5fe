"""A credentials file has no quoting and no comments after a value, but looks as if it might."""

import pytest

from gateway.auth.keytab import principal_of
from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint, ShareAddress
from gateway.config.credentials import load_credentials
from gateway.setup.signing_in import signed_in
from gateway.verify import signin
from gateway.verify.password import credentials_of


@pytest.fixture
def file(tmp_path):
    def write(*lines):
        (tmp_path / "c").touch(0o600)
        (tmp_path / "c").write_text("\n".join(lines))
        return tmp_path / "c"

    return write


@pytest.mark.parametrize(
    ("lines", "remedy"),
    [
        (["username=gateway", 'password="pw"'], "line 2 of .* has quotes"),
        (["username='gateway'", "password=pw"], "line 1 of .* has quotes"),
        (["username=gateway", "password=pw # since May"], "line 2 of .* has a comment"),
        (["username=gateway\t; ours", "password=pw"], "line 1 of .* has a comment"),
        (["username=gateway", 'password="pw" # new'], "line 2 of .* has quotes and a comment"),
        (["username=gateway", "password=p#w'"], "correct them in the credentials file$"),
    ],
)
async def test_a_refused_sign_in_names_them(samba, file, lines, remedy):
    path = file(*lines)
    with pytest.raises(SetupError, match=remedy) as caught:
        async with signed_in(Endpoint("127.0.0.1", samba.port), load_credentials(path)):
            pass
    assert "refused the user name or password" in caught.value.cause
    assert "pw" not in caught.value.remedy.replace(str(path), "")


def test_so_does_a_keytab_that_is_not_found(file):
    with pytest.raises(SetupError, match=r"cannot read the keytab.*line 2 of .* has quotes"):
        principal_of(load_credentials(file("username=gateway", 'keytab="k"')))


def test_so_does_verify(samba, file):
    with pytest.raises(SetupError, match=r"line 1 of .* has quotes"):
        credentials_of("LAB\\alice", file('username="alice"', "password=pw"), False)
    alice = credentials_of("LAB\\alice", file("username=alice", "password='pw'"), False)
    share = ShareAddress(Endpoint("127.0.0.1", samba.port), "abe", ())
    with (
        pytest.raises(SetupError, match=r"line 2 of .* has quotes"),
        signin.signed_in(share, alice, False),
    ):
        pass
