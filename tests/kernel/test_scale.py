"""Large folders, and programs too small for large numbers."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.nfs.wire.numbers import Attr
from tests.lab import site
from tests.lab.packages import output
from tests.view.test_readdir import fill

pytestmark = pytest.mark.slow

LONG_LISTING = (Attr.TYPE, Attr.SIZE, Attr.MODE, Attr.OWNER, Attr.OWNER_GROUP, Attr.TIME_MODIFY)
LIST_IN_32_BITS = r"""
#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>

_Static_assert(sizeof(ino_t) == 4 && sizeof(off_t) == 4, "large-file support is on");

int main(void) {
    DIR *folder = opendir(".");
    struct dirent *entry;
    struct stat status;
    if (!folder) err(1, "opendir");
    while (errno = 0, entry = readdir(folder)) {
        if (stat(entry->d_name, &status)) err(1, "stat %s", entry->d_name);
        if (entry->d_name[0] != '.') printf("%s %lu\n", entry->d_name, status.st_ino);
    }
    if (errno) err(1, "readdir");
}
"""


def test_a_32_bit_program_lists_and_stats(inside, guest, admin, folder):
    fill(admin, folder, 200, "alice", "bob")
    source = guest.job / "list32.c"
    source.write_text(LIST_IN_32_BITS)
    output("i686-linux-gnu-gcc", "-static", "-o", source.with_suffix(""), source)
    shell = inside(folder)
    listed = sorted(shell.run("alice", "/job/list32").splitlines())
    assert sorted(int(line.split()[0]) for line in listed) == list(range(0, 200, 2))
    assert listed == sorted(shell.run("alice", "stat -c '%n %i' *").splitlines())


@pytest.fixture
def large_folder(admin, folder):
    fill(admin, folder, 50_000, "alice", "bob")
    yield folder
    shutil.rmtree(admin.on_disk(folder))  # Or each later search for a moved file would read it.


@pytest.mark.long
def test_a_large_listing_holds_up_nobody_else(admin, large_folder, new_folder, start_gateway):
    small = f"{new_folder()}/small"
    admin.write(small, b"text", admin.acl("bob"))
    gateway = start_gateway(site.export(admin.samba, "abe"))
    alice, bob = gateway.client("alice"), gateway.client("bob")
    handle = alice.handle(large_folder)
    assert bob.contents(small) == b"text"

    def page_after(cookie):
        return alice.page(handle, cookie, 2**20, *LONG_LISTING)

    with ThreadPoolExecutor() as pool:
        # The first page is the one for which the whole folder is read.
        first, reads = pool.submit(page_after, 0), 0
        while not first.done():
            assert bob.contents(small) == b"text"
            reads += 1
    pages = [first.result()]
    while not pages[-1].at_end:
        pages.append(page_after(pages[-1].entries[-1].cookie))
    names = sorted(int(entry.name) for page in pages for entry in page.entries)
    assert names == list(range(0, 50_000, 2))
    print(f"{reads} reads during the first of {len(pages)} pages")
    assert reads >= 10  # Had bob to wait, only a read or two would slip in.
