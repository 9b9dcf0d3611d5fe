"""What Unix programs expect of modes, of the read-only bit and of root."""

import io
import os
from contextlib import closing

import pytest

from gateway.common import dos
from gateway.harness.samba import WINDOWS_ACLS
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin

pytestmark = pytest.mark.slow

DENIED = "Permission denied"
STAFF = site.GROUPS["staff"].gid
GIT = """
export GIT_{AUTHOR,COMMITTER}_{NAME=someone,EMAIL=someone@example.com}
git config --global safe.directory '*'; git config --global maintenance.auto false
git config --global receive.autogc false
"""
PUSH = """
repository=$PWD/r; cd $(mktemp -d); git clone -q --template= --no-local $repository . 2>&-
ls; echo text >$(id -un); git add .; git commit -qm one; git push -q origin HEAD:main
"""
ADMINS = ["127.0.0.1(rw,insecure,root_is_admin)"]


def test_what_leaves_a_temporary_folder_is_the_teams(inside, smb, team):
    shell = inside(team)
    shell.run(
        "alice",
        f"""t=$(mktemp -d -p .); echo hi >$t/f; mv $t/f f
        {GIT}git init -q --bare -b main --template= r{PUSH}""",
    )
    assert smb["bob"].contents(f"{team}/f") == b"hi\n"
    assert shell.run("bob", f"cat f{GIT}{PUSH}").split() == ["hi", "alice"]


def test_programs_that_check_modes_take_the_files(inside, team):
    said = inside(team).run(
        "alice",
        """mkdir d ssh data; chmod 755 d; chmod 750 data
        ln -sT $PWD/ssh ~/.ssh; trap "rm ~/.ssh" EXIT
        echo "User configured" >ssh/config; ssh -G host 2>&1 | head -1 | cut -c1-25 || :
        chmod 644 ssh/config; ssh -TG host | grep "^user "; stat -c %a d data ssh/config""",
    )
    assert said.splitlines() == [
        "Bad owner or permissions ",
        "user configured",
        "755",
        "750",
        "644",
    ]


def test_sshd_takes_a_home_that_the_help_desk_may_use(inside, guest, admin, folder):
    admin.make_directory(f"{folder}/alice", admin.acl("alice:f eng:m", "alice", flags=INHERITABLE))
    shell = inside(f"{folder}/alice")
    shell.run(
        "alice",
        """mkdir -m 700 .ssh; ssh-keygen -qt ed25519 -N '' -f ~/key
        cat ~/key.pub >.ssh/authorized_keys""",
    )
    said = shell("""
        cp /etc/passwd /tmp/passwd; trap 'cp /tmp/passwd /etc/passwd; kill $(cat /tmp/pid)' EXIT
        sed -i "s|:/tmp/alice:|:$D:|" /etc/passwd
        echo sshd:x:99:99::/run/sshd:/bin/false >>/etc/passwd; mkdir -p /run/sshd
        install -m 600 /tmp/alice/key /tmp/key
        /usr/sbin/sshd -f /dev/null -h /tmp/key -o PidFile=/tmp/pid
        ssh="ssh -q -F none -i /tmp/key -o BatchMode=yes -o StrictHostKeyChecking=no"
        $ssh alice@127.0.0.1 pwd || echo refused
        alice chmod go-w $D; $ssh alice@127.0.0.1 pwd
    """)
    assert said.split() == ["refused", shell.where]


def test_chmod_protects_a_file_and_a_folder(inside, smb, team):
    shell = inside(team)
    said = shell.run(
        "alice", "mkdir d; echo text | tee f >d/f; chmod a-w f; try tee f </dev/null; chmod 700 d"
    )
    assert (said, smb["bob"].contents(f"{team}/d/f")) == (f"{DENIED}\n", None)
    assert shell.run("bob", "try cat d/f; try tee -a f; cat f").splitlines() == [
        DENIED,
        DENIED,
        "text",
    ]


def test_the_read_only_bit_stops_neither_rm_nor_chmod(inside, admin, team):
    admin.make_directory(f"{team}/d"), admin.write(f"{team}/f", b""), admin.write(f"{team}/g", b"")
    for name in "dfg":
        admin.set_basics(f"{team}/{name}", attributes=dos.READ_ONLY)
    script = "chmod u+w d; rmdir d; rm -f f; test ! -w g; chmod u+w g; echo text >g; ls"
    assert inside(team).run("alice", script) == "g\n"


def test_root_mounts_and_binds_a_folder_and_reads_nothing(guest, mount, admin, team):
    admin.make_directory(f"{team}/sub"), admin.write(f"{team}/sub/f", b"text")
    where = mount(f"{team}/sub")
    said = guest.run(f"""
        mkdir -p /mnt/bound; mount --bind {mount("/abe")}{team[4:]}/sub /mnt/bound
        alice cat {where}/f /mnt/bound/f; echo; umount /mnt/bound
        for command in "ls {where}" "cat {where}/f" "mkdir {where}/d"; do $command 2>&1 || :; done
    """)
    assert [line.rpartition(": ")[2] for line in said.splitlines()] == ["texttext", *[DENIED] * 3]


@pytest.mark.parametrize("share", ["abe", "posix"])
def test_root_backs_up_restores_and_provisions_with_the_option_alone(
    guest, mount, admin, smb, start_gateway, new_folder, share
):
    top = new_folder(share, "staff:m", flags=INHERITABLE)
    (
        os.chown(admin.on_disk(top), 0, STAFF),
        admin.on_disk(top).chmod(0o775 if share == "posix" else 0o777),
    )
    gateway = start_gateway(site.export(admin.samba, top[1:], "/all", clients=ADMINS))
    where, plain = mount("/all", gateway), mount(top)
    listing = "find . -mindepth 1 -printf '%p %m %U %G\\n' | sort"
    said = guest.run(f"""
        cd {where}; copy=$(mktemp -d)
        alice sh -c 'mkdir -m 700 d; echo key >d/key; chmod 600 d/key; echo text >f; ln -s f l'
        bob sh -c 'echo his >g; chgrp {STAFF} g; chmod 444 g'
        rsync -a {plain}/ $copy 2>&- || echo refused
        {listing} >/tmp/before; rsync -a ./ $copy; rm -r ./*; rsync -a $copy/ .
        {listing} | diff /tmp/before -; wc -l </tmp/before
        mkdir -m 750 volume; chown {site.UIDS["carol"]} volume; carol touch volume/hers
    """)
    assert said.split() == ["refused", "5"]
    assert [smb[name].contents(f"{top}/d/key") for name in ("alice", "bob")] == [b"key\n", None]
    assert smb["bob"].contents(f"{top}/f") == b"text\n"
    assert '"/all/volume"' in (gateway.folder / "state/audit/root.jsonl").read_text()


def test_a_posix_folder_is_shared_as_on_the_servers_disk(inside, admin, new_folder):
    os.chown(admin.on_disk(top := new_folder("posix")), site.UIDS["alice"], STAFF)
    shell = inside(top)
    said = shell.run(
        "alice",
        f"""mkdir open d; chmod 777 open; touch open/hers; chgrp {STAFF} d; chmod 2770 d
        stat -c %a d; cd d{GIT}git init -q --bare --shared -b main --template= r{PUSH}""",
    )
    said += shell.run("bob", f"rm -f open/hers; ls open; cd d{GIT}{PUSH}")
    said += shell.run("alice", "git -C d/r rev-list --count main; find . -name main")
    assert said.split() == ["2770", "alice", "2", "./d/r/refs/heads/main"]
    assert {one.stat().st_gid for one in admin.on_disk(f"{top}/d").rglob("*")} == {STAFF}


def test_a_document_that_is_saved_from_windows_does_not_become_executable(inside, smb, alice, team):
    shell, name = inside(team), team[4:]
    shell.run("alice", "echo old >plan.odt")
    windows = smb["bob"].connection
    windows.storeFile("abe", f"{name}/new.tmp", io.BytesIO(b"new"))
    windows.rename("abe", f"{name}/plan.odt", f"{name}/old.tmp")
    windows.rename("abe", f"{name}/new.tmp", f"{name}/plan.odt")
    windows.deleteFiles("abe", f"{name}/old.tmp")
    site.eventually(lambda: alice.contents(f"{team}/plan.odt"), b"new")
    assert shell.run("alice", "ls >/dev/null; cat plan.odt; stat -c ' %a' plan.odt") == "new 660\n"


def test_git_clones_case_twins_where_the_share_is_case_sensitive(
    inside, guest, gateway, start_samba, start_gateway, team
):
    clone = (
        "git clone -q --template= /tmp/alice/twins r 2>&-; cd r; cat ?.h; git status --porcelain"
    )
    inside(team).run(
        "alice",
        f"""{GIT}git init -q --template= ~/twins
        (cd ~/twins; echo small >a.h; echo big >A.h; git add .; git commit -qm one)
        touch a.h; ! touch A.h 2>&-""",
    )
    assert "A.h' cannot be made" in gateway.log
    assert "`case sensitive = yes`" in gateway.log
    samba = start_samba(shares={"cased": f"{WINDOWS_ACLS}case sensitive = yes"})
    with closing(Admin(samba)) as admin:
        top = admin.new_folder("cased", "staff:m", flags=INHERITABLE)
    shell = inside(top, gateway=start_gateway(site.export(samba, "cased")))
    assert shell.run("alice", clone).split() == ["big", "small"]
