"""Writing, the operations of NFSv4.2, and the errors that a writer must see."""

import os
import random
from contextlib import closing

import pytest

from gateway.acl import rights
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.packages import output

pytestmark = pytest.mark.slow

MIB = 2**20


@pytest.mark.parametrize("version", ["4.1", "4.2"])
def test_cached_direct_and_appending_writes_arrive(inside, guest, admin, team, version):
    data = random.Random(2).randbytes(2 * MIB + 123)
    (guest.job / "data").write_bytes(data)
    inside(team, options=f"vers={version}").run(
        "alice",
        """cp /job/data cached; echo end >>cached
        dd if=/job/data of=direct oflag=direct bs=1M status=none
        truncate -s 1000 direct; truncate -s 2000 direct""",
    )
    assert admin.on_disk(f"{team}/cached").read_bytes() == data + b"end\n"
    assert admin.on_disk(f"{team}/direct").read_bytes() == data[:1000] + bytes(1000)


def test_user_xattrs_are_kept_listed_and_removed(inside, team):
    inside(team).run(
        "alice",
        """: >f; setfattr -n user.Colour -v red f; setfattr -n user.Colour -v blue f
        setfattr -n user.raw -v 0x00ff00 f; setfattr -n user.gone -v 1 f; setfattr -x user.gone f
        mv f g""",
    )
    # A mount with a cache of its own.
    said = inside(team, options="vers=4.2,nosharecache").run(
        "bob", "getfattr -d -e hex g; try getfattr -n user.gone g"
    )
    assert said.splitlines() == [
        "# file: g",
        f"user.Colour=0x{b'blue'.hex()}",
        "user.raw=0x00ff00",
        "",
        "No such attribute",
    ]


def test_fallocate_extends_a_file_and_never_shortens_it(inside, admin, team):
    shell = inside(team)
    said = shell.run("alice", "echo text >f; fallocate -l 1M f; fallocate -l 2 f; stat -c %s f")
    assert int(said) == MIB
    assert admin.on_disk(f"{team}/f").read_bytes() == b"text\n".ljust(MIB, b"\0")


def test_a_punched_hole_is_freed_found_and_read_as_zeros(inside, admin, team):
    admin.write(f"{team}/f", b"x" * 3 * MIB, admin.acl("staff:m"))
    shell = inside(team)
    shell.run("alice", "fallocate --punch-hole -o 1M -l 1M f")
    said = shell.python(
        "alice",
        f"""
        import errno, os
        f = os.open("f", os.O_RDONLY)
        print(os.lseek(f, 0, os.SEEK_HOLE), os.lseek(f, {MIB}, os.SEEK_DATA))
        print(os.lseek(f, {2 * MIB}, os.SEEK_HOLE))
        print(os.pread(f, {4 * MIB}, 0) == b"x" * {MIB} + bytes({MIB}) + b"x" * {MIB})
        try:
            os.lseek(f, {3 * MIB}, os.SEEK_DATA)
        except OSError as error:
            print(errno.errorcode[error.errno])
        """,
    )
    assert said.split() == [str(MIB), str(2 * MIB), str(3 * MIB), "True", "ENXIO"]
    assert admin.on_disk(f"{team}/f").stat().st_blocks * 512 < 2.5 * MIB


def test_copy_file_range_moves_no_data_through_the_client(inside, admin, team):
    data = random.Random(3).randbytes(3 * MIB + 123)
    admin.write(f"{team}/f", data, admin.acl("staff"))
    shell = inside(team, options="vers=4.2,nosharecache")
    shell.python(
        "alice",
        f"""
        import os
        source, target = os.open("f", os.O_RDONLY), os.open("g", os.O_WRONLY | os.O_CREAT, 0o644)
        os.lseek(source, 100, 0), os.lseek(target, 7, 0)
        while os.copy_file_range(source, target, {len(data)}):
            pass
        """,
    )
    assert admin.on_disk(f"{team}/g").read_bytes() == bytes(7) + data[100:]
    assert shell.calls("WRITE") == 0


@pytest.fixture
def small_disk(start_samba):
    """A Samba whose share holds 2 MiB."""
    samba = start_samba(shares={"abe": site.SHARES["abe"]})
    output("mount", "-t", "tmpfs", "-o", "size=2m,mode=777", "small", samba.root / "abe")
    yield samba
    output("umount", "--lazy", samba.root / "abe")


def test_a_full_disk_says_so_until_room_is_made(small_disk, inside, start_gateway):
    with closing(Admin(small_disk)) as admin:
        admin.make_directory("/abe/d", admin.acl("staff:m", flags=INHERITABLE))
    said = inside("/abe/d", gateway=start_gateway(site.export(small_disk, "abe"))).run(
        "alice",
        """fill() { try dd if=/dev/zero of=f bs=1M status=none "$@"; rm f; }
        fill count=4 conv=fsync; fill count=4 oflag=direct; try fallocate -l 4M f; rm f
        fill count=1 conv=fsync""",
    )
    assert said.splitlines() == [*3 * ["No space left on device"], "ok"]


def test_a_sharing_violation_is_no_io_error_and_destroys_nothing(inside, admin, team):
    admin.write(f"{team}/f", b"text", admin.acl("staff:m"))
    shell = inside(team)
    with admin.opened(f"{team}/f", rights.READ, share_mode=1):
        said = shell.run("alice", "try cat f; try tee f; try rm -f f; try mv f g")
    # Linux turns SHARE_DENIED into EACCES, and FILE_OPEN into EBUSY.
    assert said.splitlines() == ["ok", "Permission denied", *2 * ["Device or resource busy"]]
    with admin.opened(f"{team}/f", rights.READ, share_mode=0):
        assert shell.run("alice", "try cat f; stat -c %s f") == "Permission denied\n4\n"
    assert shell.run("alice", "echo . >>f; cat f") == "text.\n"


def test_offline_files_show_their_sizes_without_being_opened(inside, admin, folder, lease):
    # Sizes and bits that would otherwise have the gateway look for a symlink or a FIFO inside.
    files = {"big": (100_000, 0x1020), "link": (1067, 0x1020), "marker": (8, 0x1024)}
    for name, (size, bits) in files.items():
        admin.write(f"{folder}/{name}", b"x" * size, admin.acl("staff"))
        os.setxattr(admin.on_disk(f"{folder}/{name}"), "user.DOSATTRIB", b"0x%x\0" % bits)
    leases = [lease(f"{folder}/{name}") for name in files]
    shell = inside(folder)
    sizes = [str(size) for size, _ in files.values()]
    assert [line.split()[4] for line in shell.run("alice", "ls -lR").splitlines()[2:]] == sizes
    assert shell.run("alice", "getfattr -d *") == ""
    assert shell.run("alice", "du -b *").split()[::2] == sizes
    said = shell.run("alice", "stat --cached=never -c '%s %F' *")
    assert said.splitlines() == [f"{size} regular file" for size in sizes]
    assert not any(held.is_broken for held in leases)
    shell.run("alice", "cat *")
    assert all(held.is_broken for held in leases)
