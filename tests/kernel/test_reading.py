"""Everyday programs that only read."""

import hashlib
import os
import random

import pytest

from tests.lab import site

pytestmark = pytest.mark.slow


def test_the_kernel_is_recent_and_mounts_4_2(guest, mount):
    where = mount("/abe")
    release, options = guest.run(f"uname -r; grep ' {where} ' /proc/mounts").splitlines()
    assert tuple(map(int, release.split(".")[:2])) >= (6, 8)
    assert "vers=4.2,rsize=1048576" in options


@pytest.mark.parametrize("version", ["4.1", "4.2"])
def test_large_files_read_right_with_and_without_the_cache(inside, admin, folder, version):
    data = random.Random(1).randbytes(5 * 2**20 + 123)
    admin.write(f"{folder}/big", data, admin.acl("alice"))
    shell = inside(folder, options=f"vers={version}")
    said = shell.run("alice", "dd if=big iflag=direct bs=1M status=none | md5sum; md5sum <big")
    assert said.split() == 2 * [hashlib.md5(data).hexdigest(), "-"]


def test_version_4_0_is_refused_as_unsupported(guest, gateway):
    mounting = guest.mount_command(gateway.port, "/abe", "/mnt/old", "vers=4.0")
    # Newer ways of mounting print the kernel's words in place of its error.
    said = guest.run(f"export LIBMOUNT_FORCE_MOUNT2=always; {mounting} || :")
    assert "Protocol not supported" in said


def test_the_root_leads_to_every_export(guest, mount, example):
    root = mount("/")
    assert guest.run(f"ls {root}; alice ls {root}{example}").split() == [
        *sorted([*site.SHARES, "by-user"]),
        "a",
        "b",
    ]


def test_stat_shows_real_owners_and_modes(inside, admin, new_folder):
    folder = new_folder("posix")
    file = admin.on_disk(f"{folder}/f")
    file.write_text("12345")
    os.chown(file, 20002, 21000)
    file.chmod(0o640)
    os.utime(file, (1e9, 1.5e9))
    said = inside(folder).run("alice", "stat -c '%u %g %a %s %Y %F' f")
    assert said == "20002 21000 640 5 1500000000 regular file\n"


def test_df_shows_the_shares_size(guest, mount, samba):
    size = guest.run(f"df -B1 --output=size {mount('/abe')}").split()[1]
    volume = os.statvfs(samba.root)
    assert int(size) == pytest.approx(volume.f_blocks * volume.f_frsize, abs=2**21)


def test_nfs4_getfacl_shows_the_windows_acl(inside, admin, folder):
    admin.write(f"{folder}/f", b"", admin.acl("-bob:m staff S-1-5-21-1-2-3-4"))
    assert inside(folder).run("alice", "nfs4_getfacl f | grep -v ^#").split() == [
        "D::20002:rwadxtTnNcy",
        "A:g:21000:rxtncy",
        "A::S-1-5-21-1-2-3-4:rxtncy",
    ]


def test_squashed_root_mounts_and_gets_nothing(inside, admin, folder):
    admin.write(f"{folder}/f", b"public", admin.acl("everyone"))
    said = inside(folder)("alice cat $D/f; echo; ls $D/.. || :; ls $D || :; cat $D/f || :")
    assert [line.rpartition(": ")[2] for line in said.splitlines()] == [
        "public",
        *3 * ["Permission denied"],
    ]


def test_a_shell_and_an_open_file_outlast_a_restart(inside, admin, folder, start_gateway):
    gateway = start_gateway(site.export(admin.samba, "abe"))
    admin.write(f"{folder}/f", b"still here\n", admin.acl("alice"))
    shell = inside(folder, gateway=gateway)
    flag = shell.guest.job / "restarted"
    shell.start(
        "alice",
        f"""exec 3<f; stat -c %i . f
        until [ -e /job/{flag.name} ]; do sleep .1; done
        ls; stat -c %i . f; cat <&3""",
    )
    site.eventually(lambda: len(shell.guest.so_far().split()), 2)
    gateway.restart()
    flag.touch()
    here, file, *after = shell.guest.finish().splitlines()
    assert after == ["f", here, file, "still here"]
