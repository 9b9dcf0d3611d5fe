"""The lab is what the other tests take it for."""

import re

from tests.lab.directory import TEAMS

SEEN = {
    "alice": {"staff", "interns", "juniors"},
    "bob": {"staff", "eng", "universal", "domainlocal", "serverlocal"},
    "carol": {"eng", "universal", "domainlocal", "serverlocal", TEAMS[-1]},
}


def test_the_member_server_lists_by_nested_groups_under_kerberos_and_ntlm(
    domain, admin, smb, folder
):
    for group in set().union(*SEEN.values()):
        admin.write(f"{folder}/{group}", b"", admin.acl(group))
    for name, seen in SEEN.items():
        listing = domain.gw.run(
            f"KRB5CCNAME={domain.ticket(name)} smbclient -s /dev/null --use-kerberos=required"
            f" //{domain.files.name}/abe -D {folder.removeprefix('/abe')} -c ls"
        )
        assert set(re.findall(r"^  (\w+) ", listing, re.MULTILINE)) == seen
        assert set(smb[name].listing(folder)) == seen
