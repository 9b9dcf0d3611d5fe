"""docs/install.md, followed to the letter on a clean Debian under a real systemd.

The tests share one machine, and the last removes the package.
"""

import re
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from tests.lab import debian, site
from tests.lab.certificates import Authority
from tests.lab.packages import output
from tests.lab.postgres import PASSWORD, Postgres

pytestmark = pytest.mark.slow

REPOSITORY = Path(__file__).parents[2]
PAGE = (REPOSITORY / "docs/install.md").read_text()
BLOCKS = re.findall(r"^```sh\n# ([^\n]+)\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
SAMBA_WITH_A_SHARE = """
mkdir -m 1777 /srv/projects
printf '[projects]\\npath = /srv/projects\\nread only = no\\n' >>/etc/samba/smb.conf
echo 'hide unreadable = yes' >>/etc/samba/smb.conf
sed -i '/^.homes/,/^.printers/s/read only = yes/read only = no/' /etc/samba/smb.conf
for user in alice:20001 bob:20002; do
    name=${user%:*}
    useradd --uid ${user#*:} --create-home $name
    printf 'pw\\npw\\n' | smbpasswd -s -a $name
    echo "text of $name" | install -o $name -m 600 /dev/stdin /srv/projects/$name.txt
done
"""
MAIN_PID = "systemctl show --value --property=MainPID abegate"
STATE = "systemctl show abegate --value --property=ActiveState"


def commands(where):
    found = [script for heading, script in BLOCKS if heading == where]
    assert found, where
    return "".join(found)


@pytest.fixture(scope="module")
def package(scratch):
    dist, build = scratch(), commands("In a clone of the repository").strip()
    with ThreadPoolExecutor() as pool:
        root = pool.submit(debian.bootstrapped)  # Both take long.
        output(REPOSITORY / build, dist)
        root.result()
    (package,) = dist.iterdir()
    dist.chmod(0o755)
    return package


@pytest.fixture(scope="module")
def files(package, scratch):
    with closing(debian.Debian(scratch(), {package.parent: "/root/dist"})) as files:
        files.run(SAMBA_WITH_A_SHARE)
        # Notes the service's state right after the package is installed.
        note = f"{STATE},UnitFileState >state-at-first"
        note = f"trap '[[ $BASH_COMMAND != abegate* ]] || [ -e state-at-first ] || {note}' DEBUG\n"
        files.said = files.run(note + commands("On files"))
        yield files


@pytest.fixture(scope="module")
def desk(files, scratch):
    desk = debian.Desk(files, scratch())
    try:
        desk.run(commands("On desk"))
        yield desk
    finally:
        desk.stop()


@pytest.fixture
def rearranged(files):
    """Stops the service, and afterwards starts it with its old configuration and state."""
    files.run("systemctl stop abegate; tar -cPf kept.tar /etc/abegate /var/lib/abegate")
    yield
    files.run("""
        systemctl stop abegate abegate-policy; systemctl reset-failed
        rm -r /etc/abegate /var/lib/abegate; tar -xPf kept.tar
        systemctl start abegate
    """)


def test_the_page_leads_to_a_mount(files, desk):
    assert files.said.endswith("warning: 0, failed: 0\n")
    assert files.run("cat state-at-first") == "inactive\ndisabled\n"
    assert (
        desk.run(f"alice bash -e -c {shlex.quote(commands('On desk, as alice'))}") == "alice.txt\n"
    )
    assert desk.run("bob ls /mnt/projects") == "bob.txt\n"
    desk.run("alice tee -a /mnt/projects/alice.txt <<<more")
    assert files.run("cat /srv/projects/alice.txt") == "text of alice\nmore\n"
    assert "WARNING" not in files.log()


def test_the_service_is_confined_and_the_password_is_roots(files):
    status = files.run(f"cat /proc/$({MAIN_PID})/status")
    uid = files.run("id -u abegate").strip()
    for line in (f"Uid:\t{uid}\t", f"CapBnd:\t{0:016}", "NoNewPrivs:\t1", "Seccomp:\t2"):
        assert line in status
    assert files.run("stat -c '%U %a' /etc/abegate/abegate.cred") == "root 600\n"
    writable = f"findmnt --task $({MAIN_PID}) --options rw --noheadings --list --output TARGET"
    assert {"/", "/var/lib/abegate"} & set(files.run(writable).split()) == {"/var/lib/abegate"}


def test_systemd_finds_no_fault_in_the_installed_units(files):
    done = files.attempt("systemd-analyze verify abegate.service abegate-policy.service")
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_the_fstab_example_mounts(desk):
    desk.run("umount /mnt/projects; mkdir /mnt/by-user")
    desk.run(
        f"cat >/etc/fstab <<'E'\n{(REPOSITORY / 'deploy/client/fstab').read_text()}E\nmount -a"
    )
    listed = desk.run("alice ls /mnt/projects; bob ls /mnt/by-user/bob/projects")
    assert listed == "alice.txt\nbob.txt\n"


def test_the_autofs_example_mounts(files, desk):
    desk.run("""
        mkdir -p /etc/auto.master.d /var/run
        echo '/teams /etc/auto.teams' >/etc/auto.master.d/teams.autofs
        echo '* -fstype=nfs4 files:/projects/teams/&' >/etc/auto.teams
    """)
    for file in (REPOSITORY / "deploy/client").glob("*auto*"):
        folder = "/etc/auto.master.d" if file.suffix == ".autofs" else "/etc"
        desk.run(f"cat >{folder}/{file.name} <<'E'\n{file.read_text()}E")
    desk.run("setsid --wait automount")  # It needs a process group, which the guest's init lacks.
    listed = desk.run("alice ls /shares/projects/; bob ls /shares/by-user/bob/projects")
    assert listed == "alice.txt\nbob.txt\n"
    assert desk.run("grep -c '^files:.* /shares/' /proc/mounts") == "2\n"
    files.run("cd /srv/projects; install -d -m 711 teams; install -d -m 700 -o bob teams/bob")
    assert desk.run("bob touch /teams/bob/f; ls /teams/bob/ 2>&- || echo refused") == "refused\n"
    desk.run("bob rm /teams/bob/f; umount /teams/bob")
    files.run("rm -r /srv/projects/teams")


def test_a_user_logs_in_by_ssh_key_to_a_home_folder_that_autofs_mounts(files, desk):
    key = desk.run("ssh-keygen -q -t ed25519 -N '' -f /tmp/key; cat /tmp/key.pub")
    keep = "umask 077; mkdir ~alice/.ssh; cat >~alice/.ssh/authorized_keys"
    files.run(f"runuser -u alice -- bash -c '{keep}'", key)
    assert "/home/" not in desk.run("cat /proc/mounts")
    said = desk.run("""
        sed -i 's|:/tmp/alice:|:/home/alice:|; s|:/tmp/bob:|:/home/bob:|' /etc/passwd
        echo sshd:x:99:99::/run/sshd:/bin/false >>/etc/passwd; mkdir /run/sshd
        /usr/sbin/sshd -f /dev/null -h /tmp/key -E /tmp/sshd.log
        trap '[ $? = 0 ] || cat /tmp/sshd.log' EXIT
        ssh="ssh -q -F none -i /tmp/key -o BatchMode=yes -o StrictHostKeyChecking=no"
        $ssh alice@127.0.0.1 'pwd; stat -f -c %T .; echo text >note; ls /home/bob/ 2>&1 || :'
        $ssh bob@127.0.0.1 true || echo refused
    """)
    denied = "ls: cannot open directory '/home/bob/': Permission denied"
    assert said.splitlines() == ["/home/alice", "nfs", denied, "refused"]
    assert files.run("stat -c %U ~alice/note; cat ~alice/note") == "alice\ntext\n"


def test_a_reload_takes_up_new_passwords(files, desk):
    before = files.run(MAIN_PID)
    # The first reload mounts a copy, and the next renews it.
    for count, password in enumerate(("second", "third"), start=1):
        files.run(f"""
            printf '%s\\n' {password} {password} | smbpasswd -s abegate
            sed -i s/^password=.*/password={password}/ /etc/abegate/abegate.cred
            systemctl reload abegate
        """)
        site.eventually(lambda: files.log().count("INFO reloaded"), count)
        files.run("systemctl restart smbd")  # The gateway has to sign in again.
        desk.run(f"alice tee /mnt/projects/alice.txt <<<{password}", seconds=90)
        assert files.run("cat /srv/projects/alice.txt") == f"{password}\n"
    assert files.run(MAIN_PID) == before
    assert files.attempt("runuser -u abegate ls /run/abegate-credentials").returncode
    assert "everybody can read" not in files.log()


def test_a_bad_reload_keeps_the_old_configuration_and_says_so(files, desk):
    files.run("echo nonsense >>/etc/abegate/abegate.cred; systemctl reload abegate")
    said = "last reload failed: /etc/abegate/abegate.cred, line 3"
    files.wait_until(f"[[ $(systemctl show --property=StatusText abegate) = *'{said}'* ]]")
    files.run("sed -i /nonsense/d /etc/abegate/abegate.cred")
    assert desk.run("bob cat /mnt/projects/bob.txt") == "text of bob\n"


def test_a_reload_hands_over_the_same_files_as_a_start(files):
    copies = f"cd /proc/$({MAIN_PID})/root/run/credentials/abegate.service; stat -c '%n %U %a %s' *"
    files.run("""
        cd /etc/abegate; echo >gone; systemctl reload abegate; rm gone
        mkdir 'a b'; echo text >'a b/-$(c)'; ln -s /etc/passwd link
        systemctl reload abegate
    """)
    reloaded = files.run(copies)
    assert "etc_abegate_a b_-$(c) abegate 400 5" in reloaded
    files.run("systemctl restart abegate")
    # A newer systemd keeps its copies root's, and lets the service in by an ACL.
    assert files.run(copies).replace(" root 440 ", " abegate 400 ") == reloaded
    files.run("cd /etc/abegate; rm -r 'a b' link")


def test_an_upgrade_restarts_the_service_under_its_clients(files, desk):
    before = files.run(MAIN_PID)
    files.run(commands("On files, to upgrade"))
    assert files.run(MAIN_PID) not in (before, "0\n")
    assert desk.run("bob cat /mnt/projects/bob.txt") == "text of bob\n"


def test_the_service_takes_over_what_root_left(files, desk):
    desk.run("umount -a -t nfs4")  # Or each start would wait for it to reclaim.
    files.run("""
        systemctl stop abegate
        rm /var/lib/abegate/{lock,spare.db}
        abegate serve 2>by-root & until grep -q serving by-root; do kill -0 $!; sleep .1; done
        kill -KILL $!; wait
    """)
    roots = "find /var/lib/abegate -user root"
    assert files.run(roots)
    assert "alice.txt" in files.run("systemctl start abegate; abegate ls /projects --as alice")
    assert not files.run(roots)


def test_both_units_run_with_tls_a_keytab_and_postgres(files, scratch, rearranged):
    folder = scratch()
    tls = Authority(folder).issue("files")
    for name, path in tls.items():
        files.receive(path, f"/etc/abegate/{name}.pem")
    entry = "addent -password -p nfs/files@EXAMPLE.COM -k 1 -e aes256-cts\npw\nwkt keytab\n"
    subprocess.run(["ktutil"], input=entry, text=True, cwd=folder, check=True, capture_output=True)
    files.receive(folder / "keytab", "/etc/abegate/nfs.keytab")
    with debian.joined_network(files.pid), closing(Postgres(scratch())) as postgres:
        url = postgres.new_database().replace(f":{PASSWORD}", "") + "?passfile=/etc/abegate/pgpass"
        files.run(f"""
            cd /etc/abegate; umask 077; chmod 600 abegate.toml
            echo '*:*:*:*:{PASSWORD}' >pgpass
            sed -i -e '1i database = "{url}"' -e '/^.nfs/a keytab = "nfs.keytab"' abegate.toml
            printf '%s\\n' [policy] 'connect = "127.0.0.1:7443"' [policy.tls] >>abegate.toml
            for key in certificate key ca; do echo "$key = '$key.pem'" >>abegate.toml; done
            printf '%s\\n' [policy.roles] 'gateways = ["files"]' 'admins = ["files"]' >>abegate.toml
            abegate state move; systemctl start abegate-policy abegate
        """)
        files.wait_until("abegate ls /projects --as bob | grep bob.txt")
        assert int(postgres.sql("SELECT count(*) FROM pg_stat_activity WHERE usename = 'abegate'"))
        files.run("systemctl stop abegate abegate-policy")


def test_a_samba_that_is_configured_in_its_registry_is_prepared(files, rearranged):
    options = "--smb-conf /etc/samba/smb.conf"
    said = files.run(f"""
        cd /etc/samba; mv smb.conf kept.conf; rm -r /etc/abegate/{{samba,abegate.toml}}
        trap 'mv kept.conf smb.conf; systemctl restart smbd' EXIT
        printf '[global]\\nconfig backend = registry\\n' >smb.conf
        net conf import smb.conf.before-abegate; systemctl restart smbd
        abegate init --prepare-samba {options}; abegate check {options}; systemctl start abegate
        abegate ls /projects --as bob; abegate ls /homes/alice --as alice
    """)
    assert [name in said for name in ("bob.txt", "alice.txt", ".profile")] == [True, False, True]


def test_the_package_is_complete_and_names_no_folder_of_this_machine(files, package):
    assert files.run("dpkg --verify abegate") == ""
    needs = output("dpkg-deb", "--field", package, "Depends")
    assert {"python3", "libc6", "libgssapi-krb5-2", "libkrb5-3"} <= set(needs.split())
    inside = "dpkg -L abegate | grep -v '^/\\.$' | xargs -d '\\n' grep -d skip -l"
    for folder in (REPOSITORY, f"{Path.home()}/.cache", "/tmp/tmp\\.[[:alnum:]]\\{10\\}"):
        assert files.attempt(f"{inside} '{folder}'").stdout == ""
    assert "/usr/bin/abegate" in files.attempt(f"{inside} /usr/lib/abegate").stdout.split()
    licences = files.run("cat /usr/share/doc/abegate/copyright").lower().replace("_", "-")
    locked = re.findall(r"^(\S+)==(\S+)", (REPOSITORY / "requirements/all.lock").read_text(), re.M)
    assert [name for name, version in locked if f"\n{name} {version}: " not in licences] == []
    completed = files.run("""
        . /usr/share/bash-completion/completions/abegate
        COMP_WORDS=(abegate exp) COMP_CWORD=1; _abegate_completion abegate; echo $COMPREPLY
    """)
    assert completed == "explain\n"


def test_removing_stops_the_service_and_keeps_the_state(files):
    files.run(commands("On files, to remove"))
    assert files.run(STATE) == "inactive\n"
    files.run("test -s /var/lib/abegate/state.db -a -s /etc/abegate/abegate.cred")
    left = "find /usr /etc/systemd /run/abegate-credentials/ -mindepth 1 -name '*abegate*'"
    assert files.attempt(left).stdout == ""
