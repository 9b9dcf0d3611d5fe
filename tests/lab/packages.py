"""Debian packages that the lab downloads and does not install, and the cache that keeps them."""

import fcntl
import os
import subprocess
import tempfile
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "abegate-tests"
PATH = {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}
_KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"


def output(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, env=os.environ | PATH, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}: {done.stdout[-2000:]}{done.stderr}"
    return done.stdout


def cached(name, build):
    """A folder of the cache, which `build(tree, scratch)` makes once. Other processes wait."""
    root = CACHE / name
    if not root.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with (CACHE / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not root.exists():
                with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
                    build(Path(scratch, "tree"), Path(scratch))
                    Path(scratch, "tree").rename(root)
    return root


def mirror():
    """The Debian mirror that this machine's apt uses."""
    asked = ("--format", "$(REPO_URI)", "Label: Debian", "Component: main")
    if not output("apt-get", "indextargets", *asked):
        output("apt-get", "update", "-qq")
    found = output("apt-get", "indextargets", *asked).split()
    assert found, "apt's sources name no Debian mirror"
    return found[0]


def apt_options(scratch, *suites):
    """Options that make apt read these suites, and leave the machine's own lists alone."""
    for folder in ("lists/partial", "archives/partial", "none"):
        (scratch / folder).mkdir(parents=True)
    source = f"deb [signed-by={_KEYRING}] {mirror()}"
    (scratch / "sources.list").write_text("".join(f"{source} {suite} main\n" for suite in suites))
    options = [
        f"-oDir::Etc::SourceList={scratch}/sources.list", f"-oDir::Etc::SourceParts={scratch}/none",
        f"-oDir::State::Lists={scratch}/lists", f"-oDir::Cache={scratch}",
        "-oDebug::NoLocking=1", "-oAPT::Sandbox::User=root", "-oAcquire::Languages=none",
    ]  # fmt: skip
    output("apt-get", *options, "update", "--error-on=any")
    return options


def unpack(folder, tree):
    """Unpacks every package in a folder, with /lib as a link into /usr."""
    (tree / "usr/lib").mkdir(parents=True)
    (tree / "lib").symlink_to("usr/lib")
    for package in folder.glob("*.deb"):
        script = 'dpkg-deb --fsys-tarfile "$0" | tar -x --keep-directory-symlink -C "$1"'
        output("bash", "-o", "pipefail", "-c", script, package, tree)


def bootstrap(suite, packages, tree):
    # Its mounts and the daemons that it starts end with these namespaces.
    output(
        "unshare", "--mount", "--pid", "--fork", "--mount-proc", "debootstrap",
        "--variant=minbase", f"--include={','.join(packages)}", suite, tree, mirror(),
    )  # fmt: skip
