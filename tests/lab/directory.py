"""The accounts of the lab's domain, and LDIF that makes and changes them.

    staff (global)    alice, bob
    eng (global)      bob, carol; in universal, which is in domainlocal, which is in the file
                      server's own serverlocal
    interns (global)  alice, as her primary group only; in juniors (domain-local)
    team0 to team39   carol

dave is disabled. The computers GW$ and CLIENT$ stand for the gateway's host and an NFS client.
Users, staff and eng have the numbers of `site` as RFC 2307 attributes.
"""

import base64

from tests.lab import site

DNS_NAME, REALM, WORKGROUP = "corp.example", "CORP.EXAMPLE", "CORP"
BASE = "DC=corp,DC=example"
PASSWORD = "Lab-pa55word"  # Of every account, Administrator and the computers included.
GLOBAL, DOMAIN_LOCAL, UNIVERSAL = (scope - 2**31 for scope in (2, 4, 8))
TEAMS = tuple(f"team{number}" for number in range(40))
GROUPS = {
    "staff": (GLOBAL, "alice", "bob"),
    "eng": (GLOBAL, "bob", "carol"),
    "universal": (UNIVERSAL, "eng"),
    "domainlocal": (DOMAIN_LOCAL, "universal"),
    "interns": (GLOBAL, "alice"),
    "juniors": (DOMAIN_LOCAL, "interns"),
    **dict.fromkeys(TEAMS, (GLOBAL, "carol")),
}
GID_NUMBERS = {name: site.GROUPS[name].gid for name in ("staff", "eng")}
GID_NUMBERS |= {"interns": 21010, "Domain Users": 21513}
ENABLED, DISABLED, _WORKSTATION = 0x200, 0x202, 0x1000
SENSITIVE, ANY_PROTOCOL = 0x100000, 0x1000000
_AES_ONLY = 0x18


def dn(name):
    return f"CN={name},CN=Users,{BASE}"


def _lines(attribute, values):
    if isinstance(values, bytes):
        return f"{attribute}:: {base64.b64encode(values).decode()}\n"
    return "".join(f"{attribute}: {v}\n" for v in (values if type(values) is list else [values]))


def _add(name, kind, attributes):
    attributes = {"objectClass": kind, "sAMAccountName": name} | attributes
    lines = "".join(_lines(*pair) for pair in attributes.items())
    return f"dn: {dn(name)}\nchangetype: add\n{lines}\n"


def new_user(name, kind="user", **attributes):
    usual = {
        "unicodePwd": f'"{PASSWORD}"'.encode("utf-16-le"),
        "userAccountControl": ENABLED,
        "msDS-SupportedEncryptionTypes": _AES_ONLY,
    }
    return _add(name, kind, usual | attributes)


def new_computer(host, *services):
    full_name = f"{host}.{DNS_NAME}"
    return new_user(
        f"{host.upper()}$",
        "computer",
        userAccountControl=_WORKSTATION,
        dNSHostName=full_name,
        servicePrincipalName=[f"{service}/{full_name}" for service in ("host", *services)],
    )


def new_group(name, scope=GLOBAL, *members, **attributes):
    return _add(name, "group", {"groupType": scope, "member": list(map(dn, members))} | attributes)


def change(name, how, attribute, values):
    """`how` is add, delete or replace, as in `change("staff", "delete", "member", dn("bob"))`."""
    return f"dn: {dn(name)}\nchangetype: modify\n{how}: {attribute}\n{_lines(attribute, values)}\n"


def everyone():
    records = [
        new_user(
            name,
            userPrincipalName=f"{name}@{DNS_NAME}",
            userAccountControl=DISABLED if name == "dave" else ENABLED,
            uidNumber=uid,
        )
        for name, uid in site.UIDS.items()
    ]
    records += [new_group(name, *rest) for name, rest in GROUPS.items()]
    records += [change(name, "add", "gidNumber", gid) for name, gid in GID_NUMBERS.items()]
    return "".join([*records, new_computer("gw", "nfs"), new_computer("client")])
