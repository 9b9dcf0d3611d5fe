"""Getting a ticket with a keytab. It blocks, and it needs the `kerberos` extra."""

import os
import time
import weakref
from pathlib import Path

import gssapi
import krb5

from gateway.auth.errors import explain, explain_delegation
from gateway.auth.ticket import Ticket

_KERBEROS = gssapi.MechType.kerberos


def fetch_ticket(
    keytab: Path, principal: str, service: str, host: str, forwardable: bool = False
) -> Ticket:
    """Return a service ticket, from a new ticket-granting ticket, since none outlives that."""
    started = time.time()
    try:
        library = krb5.init_context()
        options = krb5.get_init_creds_opt_alloc(library)
        if forwardable:
            krb5.get_init_creds_opt_set_forwardable(options, True)
        granting = krb5.get_init_creds_keytab(
            library,
            krb5.parse_name_flags(library, principal.encode()),
            options,
            keytab=krb5.kt_resolve(library, b"FILE:" + os.fsencode(keytab)),
        )
        ticket, cache = _empty_ticket(library, started)
        krb5.cc_initialize(library, cache, granting.client)
        krb5.cc_store_cred(library, cache, granting)
        ticket.lifetime = _add_service_ticket(ticket.cache, service, host)
    except krb5.Krb5Error as error:
        raise explain(error.err_code, str(error), principal, f"{service}/{host}") from error
    except gssapi.raw.GSSError as error:
        raise explain(error.min_code, str(error), principal, f"{service}/{host}") from error
    return ticket


def fetch_ticket_as(own: Ticket, account: str, service: str, host: str) -> Ticket:
    """Return a service ticket in a user's name, by S4U2Self and then S4U2Proxy (MS-SFU 3.1.5).

    The cache of `own` must hold a forwardable ticket-granting ticket.
    """
    ticket, _ = _empty_ticket(krb5.init_context(), time.time())
    held = _credentials_in(own.cache)
    gateway = str(gssapi.Name(gssapi.raw.inquire_cred(held).name))
    user = f"{account}@{gateway.rpartition('@')[2]}"
    try:
        name = gssapi.Name(user, gssapi.NameType.kerberos_principal)
        evidence = gssapi.raw.acquire_cred_impersonate_name(held, name, mechs=[_KERBEROS]).creds
        gssapi.raw.store_cred_into({b"ccache": ticket.cache.encode()}, evidence, overwrite=True)
        ticket.lifetime = _add_service_ticket(ticket.cache, service, host)
    except gssapi.raw.GSSError as error:
        wanted = f"{service}/{host}"
        raise explain_delegation(error.min_code, str(error), gateway, user, wanted) from error
    return ticket


def _empty_ticket(library: krb5.Context, issued_at: float) -> tuple[Ticket, krb5.CCache]:
    cache = krb5.cc_new_unique(library, b"MEMORY")
    ticket = Ticket(f"MEMORY:{(cache.name or b'').decode()}", issued_at)
    weakref.finalize(ticket, krb5.cc_destroy, library, cache).atexit = False
    return ticket, cache


def _credentials_in(cache: str) -> gssapi.raw.Creds:
    store: dict[bytes | str, bytes | str] = {b"ccache": cache.encode()}
    return gssapi.raw.acquire_cred_from(store, mechs=[_KERBEROS], usage="initiate").creds


def _add_service_ticket(cache: str, service: str, host: str) -> int:
    """Add a service ticket to a cache, and return for how many seconds it is good."""
    name = gssapi.Name(f"{service}@{host}", gssapi.NameType.hostbased_service)
    return gssapi.raw.init_sec_context(name, _credentials_in(cache), mech=_KERBEROS).lifetime or 0
