"""Getting a ticket with a keytab. It blocks, and it needs the `kerberos` extra."""

import os
import time
import weakref
from pathlib import Path

import gssapi
import krb5

from gateway.auth.errors import explain
from gateway.auth.ticket import Ticket


def fetch_ticket(keytab: Path, principal: str, service: str, host: str) -> Ticket:
    """Return a service ticket, from a new ticket-granting ticket, since none outlives that."""
    started = time.time()
    try:
        library = krb5.init_context()
        granting = krb5.get_init_creds_keytab(
            library,
            krb5.parse_name_flags(library, principal.encode()),
            krb5.get_init_creds_opt_alloc(library),
            keytab=krb5.kt_resolve(library, b"FILE:" + os.fsencode(keytab)),
        )
        cache = krb5.cc_new_unique(library, b"MEMORY")
        ticket = Ticket(f"MEMORY:{(cache.name or b'').decode()}", started)
        weakref.finalize(ticket, krb5.cc_destroy, library, cache).atexit = False
        krb5.cc_initialize(library, cache, granting.client)
        krb5.cc_store_cred(library, cache, granting)
        ticket.lifetime = _add_service_ticket(ticket.cache, service, host)
    except krb5.Krb5Error as error:
        raise explain(error.err_code, str(error), principal, f"{service}/{host}") from error
    except gssapi.raw.GSSError as error:
        raise explain(error.min_code, str(error), principal, f"{service}/{host}") from error
    return ticket


def _add_service_ticket(cache: str, service: str, host: str) -> int:
    """Add a service ticket to a cache, and return for how many seconds it is good."""
    kerberos = gssapi.MechType.kerberos
    held = gssapi.raw.acquire_cred_from(
        {b"ccache": cache.encode()}, mechs=[kerberos], usage="initiate"
    )
    name = gssapi.Name(f"{service}@{host}", gssapi.NameType.hostbased_service)
    return gssapi.raw.init_sec_context(name, held.creds, mech=kerberos).lifetime or 0
