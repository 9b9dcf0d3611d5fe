"""Servers set up as people's are. The settings are those of smb.conf files found in public.

With --member the domain members run, and otherwise the standalone servers.
"""

import pytest
from impacket.smb3structs import SMB2_DIALECT_21, SMB2_DIALECT_311

from tests.lab import everyday_work, samba_machine
from tests.lab.member import DOMAIN

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]

# What the lab's Samba has otherwise.
DEFAULTS = "read only = yes; server signing = default"
PRINTING = {
    "printers": "path = /var/tmp; printable = yes; browseable = no; create mask = 0700",
    "print$": "browseable = yes; guest ok = no",
}
MAC = "fruit:metadata = stream; fruit:posix_rename = yes; fruit:veto_appledouble = no; "
MAC += "fruit:wipe_intentionally_left_blank_rfork = yes; fruit:delete_empty_adfiles = yes"
RECYCLE = "recycle:keeptree = yes; recycle:versions = yes"

# For each server its [global], and its shares.
STANDALONE = {
    # PAM knows none of the lab's users. tests/deploy has this file with `obey pam restrictions`.
    "Debian's default": (
        "unix password sync = yes; pam password change = yes; "
        "map to guest = bad user; usershare allow guests = yes",
        {
            "homes": "path =; browseable = no; create mask = 0700; directory mask = 0700; "
            "valid users = %S",
            **PRINTING,
        },
    ),
    "a Red Hat server": (
        "security = user; passdb backend = tdbsam; hosts allow = 127. 192.168.12.",
        {
            "homes": "path =; valid users = %S, %D%w%S; browseable = no; read only = no; "
            "inherit acls = yes",
            "public": "public = yes; writable = no; write list = +staff",
            **PRINTING,
        },
    ),
    "a NAS for Time Machine": (
        "restrict anonymous = 2; server signing = required; server min protocol = SMB3; "
        f"vfs objects = fruit streams_xattr; {MAC}; hosts allow = 127.0.0.1 192.168.1.0/24; "
        "hosts deny = 0.0.0.0/0",
        {
            "Time Machine": "read only = no; fruit:time machine = yes; force user = nobody; "
            "force group = staff; force create mode = 0660; force directory mode = 0770; "
            "inherit acls = yes; posix locking = no",
        },
    ),
    "a NAS with ZFS": (
        "map to guest = never",
        {
            "homes": "path = ROOT/tank/%U; valid users = %U; read only = no; "
            f"vfs objects = recycle shadow_copy2; recycle:repository = .recycle/%U; {RECYCLE}; "
            "shadow:snapdir = .zfs/snapshot; shadow:format = auto-%Y-%m-%d_%H-%M",
            "media": "read only = no; force group = staff; vfs objects = shadow_copy2; "
            "shadow:snapdir = .zfs/snapshot; shadow:sort = desc; shadow:localtime = yes",
            "archive": "write list = @eng; inherit owner = yes; inherit permissions = yes",
        },
    ),
    "a container at home": (
        "force user = dave; force group = staff; invalid users = root; smb encrypt = required; "
        "server min protocol = SMB3_11; hosts allow = 127.0.0.0/8 10.0.0.0/8; hosts deny = ALL; "
        f"vfs objects = catia fruit streams_xattr recycle; {MAC}; {RECYCLE}; "
        "recycle:repository = .deleted; catia:mappings = 0x22:0xa8,0x2a:0xa4,0x3a:0xf7; "
        "create mask = 0664; force create mode = 0664; force directory mode = 0775",
        {
            "family": "valid users = alice bob; write list = alice; "
            "veto files = /._*/.DS_Store/Thumbs.db/; delete veto files = yes",
        },
    ),
    "a container on Alpine": (
        "map to guest = bad user",
        {"data": "public = yes; writable = yes; force user = root"},
    ),
    "a container on CentOS": (
        "security = user; map to guest = bad user",
        {
            "share": "guest ok = yes; writable = yes; force user = dave; create mask = 0644; "
            "directory mask = 0755"
        },
    ),
    "a container with every mode forced": (
        "map to guest = bad user; guest account = dave",
        {
            "files": "guest ok = yes; read only = no; create mask = 0777; directory mask = 0777; "
            "force create mode = 0777; force directory mode = 0777"
        },
    ),
    "a container for Time Machine": (
        f"vfs objects = acl_xattr fruit streams_xattr; {MAC}; inherit permissions = yes; "
        "access based share enum = no; hide unreadable = no; server min protocol = SMB2",
        {
            "TimeMachine": "valid users = alice; read only = no; fruit:time machine = yes; "
            "vfs objects = catia fruit streams_xattr; hosts allow = 127.0.0.1; hosts deny = ALL",
            "other": "read only = no",
        },
    ),
    "a home lab": (
        "map to guest = bad user",
        dict.fromkeys(("films", "backups"), "public = yes; writable = yes; browseable = yes"),
    ),
    "an appliance": (
        "valid users = @staff; admin users = root; create mask = 775; force create mode = 775; "
        "directory mask = 775; force directory mode = 775; writeable = yes",
        {"homes": "path =; browseable = no", "storage": ""},
    ),
}  # fmt: skip
WINDOWS = "vfs objects = acl_xattr; map acl inherit = yes; store dos attributes = yes"
MEMBERS = {
    "a domain member": (
        WINDOWS,
        {
            "users": "read only = no; force create mode = 0600; force directory mode = 0700",
            "profiles": "path = ROOT/by-name/%U; read only = no",
        },
    ),
    "a domain member for departments": (
        f"{WINDOWS}; acl_xattr:ignore system acls = yes; directory mask = 0777",
        {
            "departments": "read only = no; hide unreadable = yes; hide files = /desktop.ini/; "
            f"vfs objects = acl_xattr shadow_copy2 recycle; {RECYCLE}; "
            'recycle:repository = .recycle/%U; valid users = "@CORP\\domain users"',
            "team": "read only = no; force group = CORP\\staff; create mask = 0660",
        },
    ),
}
SERVERS = MEMBERS if DOMAIN else STANDALONE
IN_CI = ("Debian's default", "a container at home", *MEMBERS)


def lines(text):
    return "".join(f"{line.strip()}\n" for line in text.split(";"))


@pytest.mark.parametrize(
    "name", [pytest.param(one, marks=() if one in IN_CI else pytest.mark.long) for one in SERVERS]
)
def test_every_share_of_files_is_served_as_over_smb(scratch, name):
    server, shares = SERVERS[name]
    of_files = [share for share in shares if share not in PRINTING]
    dialect = SMB2_DIALECT_311 if "protocol = SMB3" in server else SMB2_DIALECT_21
    shares = {share: lines(text) for share, text in shares.items()}
    with samba_machine.started(scratch(), shares, lines(f"{DEFAULTS}; {server}")) as machine:
        by_share = everyday_work.compare(machine, of_files, 0, dialect=dialect)
        assert machine.said.count("left out") == len(shares) - len(of_files)
        machine.abegate("check")
    assert all(any(answers.values()) for answers in by_share.values())
