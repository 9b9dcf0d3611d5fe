"""A guest's sign-in, which is NTLM's anonymous one (MS-NLMP 3.1.5.1.2). It gives no key."""

from impacket import ntlm

from gateway.auth.context import SignInContext


class Anonymous:
    """The `Impersonator` for guests. It needs nothing of the server but `guest ok`."""

    def ticket_name(self, account: str) -> str:
        return account

    def new_context(self, account: str, host: str) -> SignInContext:
        return AnonymousContext()


class AnonymousContext:
    """A `SignInContext` with no name and no password."""

    ticket = None
    session_key = b""

    def __init__(self) -> None:
        self.complete = False
        self._negotiate = ntlm.getNTLMSSPType1()

    def step(self, in_token: bytes | None = None) -> bytes | None:
        if in_token is None:
            return bytes(self._negotiate.getData())
        self.complete = True
        authenticate, _ = ntlm.getNTLMSSPType3(self._negotiate, in_token, "", "", "")
        return bytes(authenticate.getData())
