"""Debian's own Linux kernel under QEMU, for its real NFS client.

Software emulation, so the host needs neither NFS support nor KVM. The guest sees the host's /usr
read-only. Its network is closed: it reaches only the loopback ports that are mounted.
"""

import itertools
import os
import re
import select
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from tests.lab.packages import apt_options, cached, output, unpack

# Each one's metapackage and suite.
KERNELS = {
    "stable": ("linux-image-amd64", "trixie"),
    "newest": ("linux-image-amd64", "trixie-backports"),
}
DEFAULT_KERNEL = os.environ.get("ABEGATE_TEST_KERNEL", "stable")
MODULES = ("virtio_pci", "virtio_net", "9pnet_virtio", "9p", "nfsv4")
# With programs at the same addresses each time, QEMU need not translate them again.
KERNEL_OPTIONS = "console=ttyS0 quiet panic=-1 mitigations=off norandmaps init_on_alloc=0"
SERVER = "192.0.2.100"  # Exists only inside QEMU's own network stack.
PORTS = range(3000, 3064)

INIT = """#!/busybox sh
b=/busybox
$b mkdir -p /proc /sys /dev /usr /job /mnt /tmp /run /etc/alternatives
$b mount -t proc proc /proc; $b mount -t sysfs sys /sys; $b mount -t devtmpfs dev /dev
$b ln -s /proc/self/fd /dev/fd; $b chmod 1777 /tmp
for m in /modules/*; do $b insmod $m; done
ro=trans=virtio,msize=512000,cache=loose,ro
$b mount -t 9p -o $ro usr /usr; $b mount -t 9p -o $ro alternatives /etc/alternatives
$b mount -t 9p -o trans=virtio,msize=512000 job /job
for d in bin sbin lib lib64; do $b ln -s usr/$d /$d; done
$b ip link set lo up; $b ip link set eth0 up; $b ip addr add 192.0.2.15/24 dev eth0
$b hostname client-$($b cut -c1-8 /proc/sys/kernel/random/uuid)
export PATH=/usr/sbin:/usr/bin HOME=/tmp LANG=C.UTF-8
exec bash /shell </dev/ttyS1 >/dev/ttyS1
"""

SHELL = """
stty -echo -onlcr
as_user() { setpriv --reuid "$1" --regid "${2%%,*}" --groups "$2" "${@:3}"; }
pause() { echo "<paused at $1>"; until [ -e "/job/$job.$1" ]; do sleep .1; done; }
export -f as_user pause
export job
. /etc/profile
echo 0
while read -r job; do
    ( set -e -o pipefail; . "/job/$job.sh" ) >"/job/$job.out" 2>&1 </dev/null
    echo $?
done
"""


def _parts(package, options):
    needs = output("apt-cache", *options, "depends", package)
    return re.findall(r"Depends: (linux-(?:image|base|binary|modules)-\d\S+)", needs)


def unpacked_kernel(name=DEFAULT_KERNEL):
    """Downloads one of KERNELS once and unpacks it, without installing it."""
    metapackage, suite = KERNELS[name]

    def download(tree, scratch):
        options = apt_options(scratch, suite)
        (image,) = _parts(metapackage, options)
        output("apt-get", *options, "download", image, *_parts(image, options), cwd=scratch)
        unpack(scratch, tree)
        (modules,) = (tree / "lib/modules").iterdir()
        # depmod would spend most of its time on drivers for hardware that the guest lacks.
        for driver in modules.glob("kernel/drivers/**/*.ko*"):
            if not driver.name.startswith(("virtio", "net_failover")):
                driver.unlink()
        output("depmod", "-b", tree, modules.name)

    return cached(f"kernel-{suite}", download)


def build_initramfs(kernel, scratch, files, modules):
    tree = scratch / "initramfs"
    (tree / "modules").mkdir(parents=True)
    version = next((kernel / "lib/modules").iterdir()).name
    needed = output("modprobe", "-d", kernel, "-S", version, "--show-depends", "-a", *modules)
    paths = dict.fromkeys(re.findall(r"^insmod (\S+)", needed, re.MULTILINE))
    for order, module in enumerate(paths):
        reader = {".xz": "xzcat", ".zst": "zstdcat"}.get(Path(module).suffix, "cat")
        (tree / f"modules/{order:02}.ko").write_bytes(subprocess.check_output([reader, module]))
    shutil.copy("/bin/busybox", tree / "busybox")
    for name, text in {"init": INIT, "shell": SHELL, **files}.items():
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_text(text)
        (tree / name).chmod(0o755)
    tree.chmod(0o755)
    output("sh", "-c", "find . | cpio -o -H newc --quiet >../initramfs.cpio", cwd=tree)
    return scratch / "initramfs.cpio"


class Guest:
    """Boots once, then runs scripts as root. `as_user UID GID[,GID...] COMMAND` changes user."""

    modules = MODULES

    def __init__(self, scratch, files, kernel=DEFAULT_KERNEL):
        self.is_busy = False
        self.job = scratch / "job"
        self.job.mkdir()
        self.job.chmod(0o755)
        self._console = scratch / "console"
        self._jobs = itertools.count()
        self._routes = {}
        self._scratch, kernel = scratch, unpacked_kernel(kernel)
        share = "local,path={},mount_tag={},security_model=none,multidevs=remap{}".format
        command = [
            "qemu-system-x86_64", "-accel", "tcg", "-m", "1024", "-nodefaults", "-no-reboot",
            "-display", "none", "-serial", f"file:{self._console}", "-serial", "stdio",
            "-kernel", [*kernel.glob("boot/vmlinuz-*"), *kernel.glob("lib/modules/*/vmlinuz")][0],
            "-initrd", build_initramfs(kernel, scratch, files, self.modules),
            "-append", KERNEL_OPTIONS,
            "-netdev", f"{self._network()},id=net",
            "-device", "virtio-net-pci,netdev=net,romfile=",
            "-virtfs", share("/usr", "usr", ",readonly=on"),
            "-virtfs", share("/etc/alternatives", "alternatives", ",readonly=on"),
            "-virtfs", share(self.job, "job", ""),
        ]  # fmt: skip
        self._qemu = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )
        self.wait()

    def _network(self):
        # A guest port leads to the loopback port that its file names when the guest connects.
        relay = self._scratch / "relay"
        relay.write_text(
            f'#!/bin/sh\nexec socat - "TCP:127.0.0.1:$(cat {self._scratch}/$1),nodelay" 2>&-\n'
        )
        relay.chmod(0o755)
        forwards = "".join(f",guestfwd=tcp:{SERVER}:{port}-cmd:{relay} {port}" for port in PORTS)
        return f"user,restrict=on,ipv6=off,net=192.0.2.0/24{forwards}"

    @property
    def is_alive(self):
        return self._qemu.poll() is None

    def stop(self):
        self._qemu.kill()
        self._qemu.communicate()
        self.is_busy = False

    def start(self, script):
        """Set a script running under `set -e`. `finish` waits for it."""
        self._current = self.job / str(next(self._jobs))
        self._current.with_suffix(".sh").write_text(script)
        self._qemu.stdin.write(f"{self._current.name}\n".encode())
        self.is_busy = True

    def has_ended(self, within=0):
        return bool(select.select([self._qemu.stdout], [], [], within)[0])

    @contextmanager
    def paused(self, name, seconds=120):
        """Waits for the script to reach `pause NAME`, and lets it go on afterwards."""
        deadline = time.monotonic() + seconds
        while f"<paused at {name}>" not in self.so_far():
            if self.has_ended(within=0.02) or time.monotonic() > deadline:
                raise AssertionError(f"the script did not reach {name}:\n{self.finish(0)}")
        yield
        self._current.with_suffix(f".{name}").touch()

    def finish(self, seconds=240):
        status = self.wait(seconds)
        assert status == 0, f"the script ended with {status}:\n{self.so_far()}"
        return re.sub(r"<paused at \w+>\n", "", self.so_far())

    def so_far(self):
        said = self._current.with_suffix(".out")
        return said.read_text(errors="replace") if said.exists() else ""

    def run(self, script, seconds=240):
        self.start(script)
        return self.finish(seconds)

    def wait(self, seconds=120):
        if line := self.has_ended(within=seconds) and self._qemu.stdout.readline():
            self.is_busy = False
            return int(line)
        said = self.so_far() if self.is_busy else ""
        self.stop()
        console = self._console.read_text()[-3000:]
        raise AssertionError(f"the guest does not answer:\n{said}\n{console}")

    def mount_command(self, port, path, where, options="vers=4.2"):
        if port not in self._routes:
            self._routes[port] = PORTS[len(self._routes)]
            (self._scratch / str(self._routes[port])).write_text(str(port))
        # The addresses are what mount.nfs would add; everything else is the kernel's default.
        options += f",port={self._routes[port]},addr={SERVER},clientaddr=192.0.2.15"
        return f"mkdir -p {where}; mount -i -t nfs4 -o {options} {SERVER}:{path} {where}"
