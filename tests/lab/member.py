"""A private Samba that is a member of the lab's domain. `in_domain` runs tests with these."""

import json
import os
import shutil

from gateway.harness.samba import SERVICE_ACCOUNT, PrivateSamba

# The accounts' SIDs and the service account's keytab. Empty outside the domain.
DOMAIN = json.loads(os.environ.get("LAB_DOMAIN", "{}"))
WORKGROUP = "CORP" if DOMAIN else ""
# Of interns, and for all other users of Domain Users.
PRIMARY_GIDS = {"alice": 21010, "": 21513}
SETTINGS = """\
netbios name = FILES
workgroup = CORP
realm = CORP.EXAMPLE
server role = member server
security = ads
winbind use default domain = yes
idmap config * : backend = tdb
idmap config * : range = 3000-7999
idmap config CORP : backend = ad
idmap config CORP : schema_mode = rfc2307
idmap config CORP : range = 20000-29999
"""


class MemberSamba(PrivateSamba):
    @property
    def environment(self):
        winbind = {"SO_PATH": "libnss_winbind.so.2", "FN_PREFIX": "winbind"}
        return super().environment | {f"NSS_WRAPPER_MODULE_{k}": v for k, v in winbind.items()}

    def _write_files(self):
        self.settings = f"{SETTINGS}admin users = CORP\\{SERVICE_ACCOUNT}\n{self.settings}"
        super()._write_files()

    def _add_accounts(self):
        shutil.copy("/var/lib/samba/private/secrets.tdb", self.root / "private")
        (self.root / "lock/gencache.tdb").symlink_to("/run/samba/gencache.tdb")
