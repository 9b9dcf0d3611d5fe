"""The settings of Samba that make a share behave differently through the gateway."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from gateway.config.clients import any_may_write
from gateway.config.schema import ExportConfig
from gateway.setup.findings import Check, Outcome
from gateway.setup.hosts import host_names
from gateway.setup.modes_on_disk import check_modes
from gateway.setup.smb_conf import Section
from gateway.setup.translation import NFS4_ACL_MODULES, WINDOWS_ACL_MODULES, acl_kind, modules

NEEDS_OWN_SESSIONS = (
    "it is a different folder for each user",
    "run `abegate init --prepare-samba`, so that the gateway can act as each of them",
)

# Those that have a row below, and those that decide nothing by who the user is.
_KNOWN_MODULES = {
    *WINDOWS_ACL_MODULES, *NFS4_ACL_MODULES, "recycle",
    "aio_fork", "aio_pthread", "audit", "btrfs", "catia", "commit", "crossrename", "dfs_samba4",
    "dirsort", "extd_audit", "fileid", "fruit", "full_audit", "io_uring", "offline", "preopen",
    "readahead", "shadow_copy2", "streams_depot", "streams_xattr", "time_audit", "xattr_tdb",
}  # fmt: skip


@dataclass(frozen=True, slots=True)
class _Case:
    """One setting of one share, for a hazard to judge."""

    share: Section
    export: ExportConfig
    setting: str

    @property
    def value(self) -> str:
        return self.share[self.setting]


_Test = Callable[[_Case], bool]


def _is_set(case: _Case) -> bool:
    return bool(case.value)


def _is_on(case: _Case) -> bool:
    return case.share.is_on(case.setting)


def _is_off(case: _Case) -> bool:
    return _is_set(case) and not _is_on(case)


def _varies(case: _Case) -> bool:
    return case.share.varies(case.setting)


def _varies_by_client(case: _Case) -> bool:
    return case.share.varies_by_client(case.setting)


def _is_per_user_unsaid(case: _Case) -> bool:
    return case.share.is_per_user and not case.export.per_user


def _has_host_names(case: _Case) -> bool:
    return bool(set(host_names(case.share)) & set(case.share.words(case.setting)))


def _lacks_snapshots(case: _Case) -> bool:
    return _loads("shadow_copy2")(case) and case.export.snapshots is None


def _as_service(test: _Test) -> _Test:
    """Return a test for what does no harm in the user's own session."""
    return lambda case: case.export.act_as == "service" and test(case)


def _is_not(*harmless: str) -> _Test:
    return lambda case: case.value.lower() not in ("", *harmless)


def _loads(*names: str) -> _Test:
    return lambda case: not set(names).isdisjoint(modules(case.share))


def _skips_folder_checks(case: _Case) -> bool:
    return _is_on(case) and (acl_kind(case.share) == "posix" or bool(case.export.share.folder))


def _leaves_the_share(case: _Case) -> bool:
    return _is_on(case) and case.share.is_on("follow symlinks")


def _kernel_checks_too(case: _Case) -> bool:
    loaded = set(modules(case.share)) & set(WINDOWS_ACL_MODULES)
    return any(not case.share.is_on(f"{module}:ignore system acls") for module in loaded)


def _deletes_unseen_files(case: _Case) -> bool:
    has_vetoes = case.share["veto files"] or case.share.options_of("veto files")
    return _is_on(case) and bool(has_vetoes) and any_may_write(case.export.clients)


def _blocks_renames(case: _Case) -> bool:
    return _is_on(case) and case.export.watch != "tree"


_REMOVE = "remove it, or do not export this share"
_PREPARE = "run `abegate init --prepare-samba`"
_ACCEPT = "remove it, or accept that"
_SAME_FOR_ALL = "every user would get what the service account gets"
_BY_SCRIPT = "the script that admits users would see only the service account"
_WITH_VARIABLES = (
    "path", "veto files", "dont descend", "force user", "force group",
    "valid users", "invalid users", "read list", "write list",
)  # fmt: skip
_BY_CLIENT = "Samba would see the gateway, and not the NFS client", "write it without that variable"
_HOSTS = (
    "only addresses are carried over, so a name admits nobody, and one that bars may bar all",
    "write addresses, or correct `hosts_allow` or `hosts_deny` in the export",
)

# NFS users could reach what SMB users cannot, or the share cannot be served at all.
_FAILURES: tuple[tuple[str, _Test, str, str], ...] = (
    ("available", _is_off, "Samba does not serve the share", "give it a `path`, and turn this on"),
    ("printable", _is_on, "it is a printer", "export a share of files"),
    ("msdfs proxy", _is_set, "it only points to another share", "export that one"),
    ("path", _is_per_user_unsaid, _SAME_FOR_ALL, f"{_PREPARE} with --force"),
    *((setting, _varies_by_client, *_BY_CLIENT) for setting in _WITH_VARIABLES),
    ("veto files", _as_service(_varies), _SAME_FOR_ALL, "write it without variables"),
    ("dont descend", _as_service(_varies), _SAME_FOR_ALL, "write it without variables"),
    ("delete veto files", _as_service(_deletes_unseen_files),
     "whoever removes a folder over NFS would destroy vetoed files in it with root's rights",
     "turn it off, or make clients `ro`"),
    ("force user", _as_service(_varies), _SAME_FOR_ALL, _PREPARE),
    ("force group", _as_service(_varies), _SAME_FOR_ALL, _PREPARE),
    ("preexec close", _as_service(_is_on), _BY_SCRIPT, _REMOVE),
    ("root preexec close", _as_service(_is_on), _BY_SCRIPT, _REMOVE),
    ("nt acl support", _is_off, "the gateway cannot see who may use a file", "turn it on"),
    ("follow symlinks", _as_service(_skips_folder_checks),
     "a symlink on the server would lead users past folders that they may not enter",
     "set `follow symlinks = no` on the share"),
    ("wide links", _as_service(_leaves_the_share),
     "a symlink on the server would lead out of the share with root's rights",
     "set `wide links = no` on the share"),
    ("vfs objects", _as_service(_kernel_checks_too),
     "the server's kernel checks a POSIX ACL as well, and the gateway only the Windows one",
     "set that module's `ignore system acls`, as in `acl_xattr:ignore system acls = yes`"),
    ("vfs objects", _as_service(_loads(*NFS4_ACL_MODULES)),
     "the file system checks NFSv4 ACLs by rules that the gateway does not follow", _PREPARE),
)  # fmt: skip

_WARNINGS: tuple[tuple[str, _Test, str, str], ...] = (
    ("hosts allow", _has_host_names, *_HOSTS),
    ("hosts deny", _has_host_names, *_HOSTS),
    ("vfs objects", _loads("zfsacl", "ixnas", "gpfs", "aixacl2"),
     "the gateway is untested with this module for NFSv4 ACLs", "confirm it with `abegate verify`"),
    ("vfs objects", _as_service(_lacks_snapshots),
     "snapshots are not offered, since the service account also reaches those closed to users",
     "set snapshots = true on the export if all users may enter them, or else to false"),
    ("hide unwriteable files", _as_service(_is_on),
     "over NFS all that a user may read is listed", _ACCEPT),
    ("hide new files timeout", _is_not("0"), "new files are missing from NFS listings", _ACCEPT),
    ("inherit permissions", _as_service(_is_on), "new files do not follow their folder", _PREPARE),
    ("inherit owner", _as_service(_is_not("no")), "new files belong to their creator", _PREPARE),
    ("change notify", _is_off, "changes made over SMB show late", "turn it on"),
    ("kernel change notify", _is_off, "changes made on the server's disk show late", "turn it on"),
    ("strict rename", _blocks_renames, "a watched folder blocks the rename of its parent",
     'set watch = "tree" on the export'),
    ("locking", _is_off, "locks do not hold between NFS and SMB users", "turn it on"),
    ("ea support", _is_off, "NFS users get no extended attributes", "turn it on"),
    ("msdfs root", _is_on, "the gateway does not follow DFS links", "export their targets too"),
    ("vfs objects", _as_service(_loads("recycle")),
     "files removed over NFS go to the service account's bin, whose folders are made as root; "
     "where SMB users share that bin and may not write to it, their deletions are for good",
     "put %U in `recycle:repository`, or set `recycle:directory_mode = 0777`"),
)  # fmt: skip

# From Samba 4.21 these can be written for one user or group, as in `veto files : bob`.
_BY_USER = (
    (Outcome.FAILED, "veto files", _SAME_FOR_ALL),
    (Outcome.WARNING, "hide files", "over NFS the hidden attribute is the same for all users"),
)  # fmt: skip


def check_settings(report: Check, share: Section, export: ExportConfig) -> bool:
    """Reports each setting that changes the outcome. Returns whether there was none."""
    found = list(_hazards(share, export))
    for outcome, setting, detail, remedy in found:
        report.named(setting).report(outcome, detail, remedy)
    obeys_modes = export.act_as == "user" or acl_kind(share) == "posix"
    if obeys_modes or any(outcome is Outcome.FAILED for outcome, *_ in found):
        return not found
    top = Path(share["path"].replace("%S", share.name), *export.share.folder)
    return check_modes(report.named("ignore system acls"), top) and not found


def _hazards(share: Section, export: ExportConfig) -> Iterator[tuple[Outcome, str, str, str]]:
    for outcome, rows in ((Outcome.FAILED, _FAILURES), (Outcome.WARNING, _WARNINGS)):
        for setting, applies, effect, remedy in rows:
            if applies(_Case(share, export, setting)):
                yield outcome, setting, f"`{setting} = {share[setting]}`: {effect}", remedy
    for outcome, setting, effect in _BY_USER:
        for who, value in share.options_of(setting).items() if export.act_as == "service" else ():
            yield outcome, setting, f"`{setting} : {who} = {value}`: {effect}", "use ACLs instead"
    unknown = dict.fromkeys(one for one in modules(share) if one not in _KNOWN_MODULES)
    for module in unknown if export.act_as == "service" else ():
        effect = f"the module {module} is unknown, and sees NFS users as the service account"
        yield Outcome.WARNING, "vfs objects", effect, "see that it decides nothing by the user"
    for include in share.session_includes:
        effect = f"`{include}` may change the share for some users or clients only"
        yield Outcome.FAILED, "include", effect, "move its settings into smb.conf"
