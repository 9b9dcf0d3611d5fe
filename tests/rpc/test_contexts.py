"""The parts of RPCSEC_GSS that need no ticket."""

import subprocess
import sys
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from gateway.rpc.gss.kerberos import realm_of
from gateway.rpc.gss.table import ContextTable
from gateway.rpc.gss.window import SIZE, SequenceCheck, SequenceWindow

NEAR_THE_EDGES = st.builds(
    lambda a, b: a * SIZE + b, st.sampled_from([0, 1, 2, 9999]), st.integers(0, 3)
)


@given(st.lists(NEAR_THE_EDGES))
def test_the_window_agrees_with_a_list_of_all_that_came(numbers):
    window = SequenceWindow()
    for index, number in enumerate(numbers):
        earlier = numbers[:index]
        expected = SequenceCheck.REPEATED if number in earlier else SequenceCheck.NEW
        is_old = number <= max(earlier, default=0) - SIZE
        assert window.check(number) is (SequenceCheck.TOO_OLD if is_old else expected)


def test_a_full_table_takes_from_the_principal_who_has_the_most():
    table, handles = ContextTable(4), [b"a1", b"b1", b"b2", b"b3", b"b1", b"b4", b"c1"]
    for handle in handles:
        table.use(handle, SimpleNamespace(principal=chr(handle[0]), has_expired=False))
    assert set(filter(table.get, handles)) == {b"a1", b"b1", b"b4", b"c1"}


def test_an_escaped_at_sign_cannot_claim_a_realm():
    assert realm_of(r"alice\@mail.example@CORP") == realm_of(r"alice\\@CORP") == "CORP"
    assert realm_of(r"alice@OTHER\@CORP") == r"OTHER\@CORP"


def test_a_gateway_without_a_keytab_needs_no_kerberos_library():
    hidden = "import sys; sys.modules.update(gssapi=None, krb5=None); import gateway.cli.assembly"
    subprocess.run([sys.executable, "-c", hidden], check=True)
