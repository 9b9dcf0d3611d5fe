"""`init --prepare-samba` and its undoing, as steps that can be shown before any is taken."""

import os
import pwd
import re
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from gateway.auth import samba_files
from gateway.auth.private_realm import new_keytab
from gateway.auth.samba_files import SambaFile
from gateway.common.errors import SetupError
from gateway.config.credentials import Credentials
from gateway.setup import admitting, gateway_settings, registry, samba_tools, saving
from gateway.setup.gateway_settings import SERVICE_ADDRESS, USER_ADDRESS, is_in_domain
from gateway.setup.hosts import host_keys
from gateway.setup.smb_conf import Section, SmbConf, read_smb_conf

# A line for each account that was made: "unix NAME" or "smb NAME".
_ACCOUNTS_MADE = "accounts-made"


@dataclass(frozen=True, slots=True)
class Step:
    """One change to this machine."""

    description: str
    take: Callable[[], object]


def samba_directory(config_path: Path) -> Path:
    return config_path.absolute().parent / "samba"


def steps_to_prepare(
    conf: SmbConf,
    directory: Path,
    shares: Sequence[Section],
    credentials: Credentials,
    is_password_new: bool,
) -> list[Step]:
    """Return the steps that are still to take. It changes nothing, and raises if any must fail."""
    _require_plain_name(credentials.username)
    _require_root_alone_may_write(directory)
    smb_conf = conf.path.resolve()
    before = smb_conf.read_bytes()
    if (other := gateway_settings.included_directory(before)) not in (None, directory):
        raise SetupError(
            f"{conf.path} is prepared for the gateway in {other}",
            "give that gateway's --config, or first run this with --unprepare-samba",
        )
    after = gateway_settings.with_include(before, directory)
    in_registry = {name.casefold() for name in registry.sections_in(conf)}
    files = _files(conf, directory, shares, credentials.username, in_registry)
    including = [share.name for share in shares if share.name.casefold() in in_registry]
    host_list = admitting.list_to_change(conf.server)
    registrys_list = registry.server_setting(conf, host_list) if host_list and in_registry else ""
    if registry.replaces_smb_conf(conf):
        after, including = before, ["global", *including]
    else:
        if host_list and not registrys_list:
            after = admitting.added_to(after, host_list)
        server = _require_valid(conf, directory, before, after, files)
        if admitting.list_to_change(server) and not registrys_list:
            raise admitting.refusal(host_list)
    steps = []
    if not directory.is_dir():
        steps.append(Step(f"make {directory}", partial(saving.make_folder, directory)))
    if not is_in_domain(conf):
        steps += _account_steps(smb_conf, directory, credentials, is_password_new)
    for path, content, mode in files:
        if not (path.is_file() and path.read_bytes() == content):
            steps.append(Step(f"write {path}", partial(saving.save, path, content, mode, True)))
    if after != before:
        if gateway_settings.without_include(before, directory) == before:
            copy = smb_conf.with_name(f"{smb_conf.name}.before-abegate")
            steps.append(Step(f"copy {smb_conf} to {copy}", partial(shutil.copy2, smb_conf, copy)))
        ending = f"end {smb_conf} with `include = {directory}/%I.conf`"
        ending += f", and have `{host_list}` admit the gateway" * bool(host_list)
        steps.append(Step(ending, partial(saving.replace_content, smb_conf, after)))
    if registrys_list:
        value = admitting.added_to_value(registrys_list.encode(), host_list).decode()
        setting = partial(registry.set_server_setting, conf, host_list, value)
        steps.append(Step(f"have `{host_list}` in the registry admit the gateway", setting))
    for section in including:
        wanted = str(registry.file_of(directory, "%I", section))
        has = registry.includes_of(conf, section)
        if has[-1:] != [wanted]:
            includes = [*(one for one in has if one != wanted), wanted]
            setting = partial(registry.set_includes, conf, section, includes)
            steps.append(Step(f"have [{section}] in the registry include {wanted}", setting))
    return [*steps, _reloading(smb_conf)] if steps else []


def steps_to_undo(conf: SmbConf, directory: Path) -> list[Step]:
    """Return the steps that take back all that preparing did. Later edits of smb.conf stay.

    `directory` counts unless smb.conf names another.
    """
    smb_conf = conf.path.resolve()
    text = smb_conf.read_bytes()
    directory = gateway_settings.included_directory(text) or directory
    steps = []
    if (plain := admitting.taken_from(gateway_settings.without_include(text, directory))) != text:
        restore = partial(saving.replace_content, smb_conf, plain)
        steps = [Step(f"take the include line out of {smb_conf}", restore)]
    sections = registry.sections_in(conf)
    for host_list in ("hosts allow", "hosts deny") if sections else ():
        value = registry.server_setting(conf, host_list)
        if (was := admitting.taken_from(value.encode()).decode()) != value:
            setting = partial(registry.set_server_setting, conf, host_list, was)
            steps.append(Step(f"take the gateway out of `{host_list}` in the registry", setting))
    for section in sections:
        has = registry.includes_of(conf, section)
        others = [one for one in has if one != str(registry.file_of(directory, "%I", section))]
        if others != has:
            setting = partial(registry.set_includes, conf, section, others)
            steps.append(Step(f"take the include out of [{section}] in the registry", setting))
    steps += [_reloading(smb_conf)] if steps else []
    if not directory.is_dir():
        return steps
    _require_root_alone_may_write(directory)
    for kind, name in reversed(_accounts_made(directory)):
        if kind == "smb" and samba_tools.has_smb_account(smb_conf, name):
            options = f"--configfile={smb_conf}", "--delete", f"--user={name}"
            deleting = partial(samba_tools.run, "pdbedit", *options)
            steps.append(Step(f"delete the SMB account {name}", deleting))
        elif kind == "unix" and _has_unix_account(name):
            deleting = partial(samba_tools.run, "userdel", name)
            steps.append(Step(f"delete the Unix account {name}", deleting))
    own = (f"{SERVICE_ADDRESS}.conf", f"{USER_ADDRESS}.conf", *samba_files.NAMES, _ACCOUNTS_MADE)
    paths = [directory / name for name in own if (directory / name).exists()]
    paths += sorted(directory.glob("127.0.0.?.share-*.conf"))
    steps += (Step(f"delete {path}", path.unlink) for path in paths)
    if set(directory.iterdir()) == set(paths):
        steps.append(Step(f"delete {directory}", directory.rmdir))
    return steps


def take(steps: Sequence[Step]) -> None:
    if steps and os.geteuid():
        raise SetupError("only root may change Samba's settings", "run this again under sudo")
    for step in steps:
        try:
            step.take()
        except OSError as error:
            raise SetupError(
                f"cannot {step.description}: {error.strerror}", "put that right, and run this again"
            ) from None


def domain_commands(conf: SmbConf, user: str, server: str, keytab: Path | None) -> list[str]:
    """Return what the domain's administrator must run. `keytab` is one that is still missing."""
    commands = [
        f"samba-tool spn add abegate/{server} {user}",
        f"samba-tool delegation add-service {user} cifs/{server}",
        f"samba-tool delegation for-any-protocol {user} on",
        "samba-tool user sensitive Administrator on  # and every other administrator",
    ]
    if not keytab:
        return commands
    principal = f"{user}@{conf.server['realm'].upper()}"
    return [
        f"samba-tool user create {user} --random-password",
        f"samba-tool user setexpiry {user} --noexpiry",
        *commands,
        f"samba-tool domain exportkeytab {keytab.name} --principal={principal}"
        f"  # then move it to {keytab} here",
    ]


def _files(
    conf: SmbConf, directory: Path, shares: Sequence[Section], user: str, in_registry: Set[str]
) -> list[SambaFile]:
    """Return the gateway's files. Each share of the registry has its own."""
    files = []
    for_service = gateway_settings.service_settings(conf, shares, user)
    for_users = gateway_settings.user_settings(shares)
    for address, sections in ((SERVICE_ADDRESS, for_service), (USER_ADDRESS, for_users)):
        for share in (share for share in shares if share.name.casefold() in in_registry):
            content = samba_files.HEADER + sections.pop(share.name, "")
            path = registry.file_of(directory, address, share.name)
            files.append(SambaFile(path, content.encode(), 0o644))
    texts = {
        SERVICE_ADDRESS: gateway_settings.service_text(conf, for_service),
        USER_ADDRESS: gateway_settings.user_text(for_users),
    }
    for address in texts if is_in_domain(conf) else [SERVICE_ADDRESS]:
        content = f"{samba_files.HEADER}[global]\n{texts[address]}\n[global]\n"
        files.append(SambaFile(directory / f"{address}.conf", content.encode(), 0o644))
    if is_in_domain(conf):
        return files
    key = directory / samba_files.KEYTAB
    return files + samba_files.private_realm_files(
        directory,
        USER_ADDRESS,
        key.read_bytes() if key.exists() else new_keytab(),
        conf.path.resolve(),
        samba_tools.find("pdbedit"),
        texts[USER_ADDRESS],
    )


def _account_steps(
    smb_conf: Path, directory: Path, credentials: Credentials, is_password_new: bool
) -> Iterator[Step]:
    name = credentials.username

    def make(kind: str, tool: str, *arguments: str, text: str = "") -> None:
        samba_tools.run(tool, *arguments, text=text)
        with (directory / _ACCOUNTS_MADE).open("a") as record:
            record.write(f"{kind} {name}\n")

    how = (f"--configfile={smb_conf}", "--create", "--password-from-stdin", f"--user={name}")
    typed = f"{credentials.password}\n" * 2
    if samba_tools.has_smb_account(smb_conf, name):
        if is_password_new and ("smb", name) in _accounts_made(directory):
            setting = partial(samba_tools.run, "pdbedit", *how, text=typed)
            yield Step(f"set the password of {name}", setting)
        return
    if not _has_unix_account(name):
        # With a group of its own, or a folder of its group would be taken for a setgid one.
        options = ("--system", "--user-group", "--no-create-home", "--shell=/usr/sbin/nologin")
        adding = partial(make, "unix", "useradd", *options, name)
        yield Step(f"make the Unix account {name}", adding)
    yield Step(f"make the SMB account {name}", partial(make, "smb", "pdbedit", *how, text=typed))


def _accounts_made(directory: Path) -> list[tuple[str, str]]:
    record = directory / _ACCOUNTS_MADE
    lines = dict.fromkeys(record.read_text().splitlines() if record.exists() else ())
    return [(kind, name) for kind, _, name in (line.partition(" ") for line in lines)]


def _reloading(smb_conf: Path) -> Step:
    return Step("reload Samba", partial(samba_tools.reload, smb_conf))


def _has_unix_account(name: str) -> bool:
    with suppress(KeyError):
        return bool(pwd.getpwnam(name))
    return False


def _require_plain_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.-]*\$?", name) or name.casefold() == "root":
        raise SetupError(
            f"the service account cannot be {name!r}",
            "give it a name of its own, of letters, digits, dots and dashes",
        )


def _require_root_alone_may_write(directory: Path) -> None:
    """Refuse a place where another user could put settings, which smbd would run as root."""
    for path in {directory, *directory.parents, directory.resolve(), *directory.resolve().parents}:
        if not path.exists():
            continue
        status = path.stat()
        # In a sticky folder, such as /tmp, only root can replace what root has made.
        is_shared = status.st_mode & 0o022 and not status.st_mode & stat.S_ISVTX
        if status.st_uid or is_shared or (path == directory and status.st_mode & 0o022):
            raise SetupError(
                f"others than root may write to {path}, and smbd would obey them as root",
                "choose a --config in a folder of root's, such as /etc/abegate",
            )


def _require_valid(
    conf: SmbConf, directory: Path, before: bytes, after: bytes, files: Sequence[SambaFile]
) -> Section:
    """Have testparm load what each client would get, and return the new [global].

    SMB users must get what they had.
    """
    plain = gateway_settings.without_include(before, directory)
    with tempfile.TemporaryDirectory() as name:
        trial = Path(name, "smb.conf")

        def load(text: bytes) -> SmbConf:
            trial.write_bytes(text)
            return read_smb_conf(trial)

        if _meaning(prepared := load(after)) != _meaning(load(before)):
            raise SetupError(
                f"a line at the end of {conf.path} would change its meaning",
                "see that its last line does not end in a backslash",
            )
        for file in (file for file in files if file.path.suffix == ".conf"):
            load(plain + b"\n" + file.content)
    return prepared.server


def _meaning(conf: SmbConf) -> object:
    blank = dict.fromkeys(("include", "hosts allow", "hosts deny"), "")
    sections = (conf.server, *conf.shares)
    return [(one.name, one.with_settings(blank).values, host_keys([one])) for one in sections]
