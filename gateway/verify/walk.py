"""Walking a tree on both sides at once."""

from collections.abc import Callable

from gateway.store.encoding.names import from_smb
from gateway.verify.entry import CannotTellError, Entry, EntryPath, Listing
from gateway.verify.nfs_side import NfsSide
from gateway.verify.report import Difference, Report
from gateway.verify.smb_side import SmbSide

# Told the path that is being looked at, how many entries are done, and how many are known so far.
Progress = Callable[[str, int, int], None]


class Walk:
    """One comparison of a tree, directory by directory."""

    def __init__(self, nfs: NfsSide, smb: SmbSide, report: Report, progress: Progress) -> None:
        self._nfs = nfs
        self._smb = smb
        self._report = report
        self._progress = progress
        self._done, self._known = 0, 1
        # Each directory that is still to do, with the fingerprints of those above it.
        self._waiting: list[tuple[EntryPath, frozenset[int]]] = []

    def run(self, top: EntryPath) -> None:
        if self._smb.admitted:
            self._waiting.append((top, frozenset()))
        else:
            # Everything below would only repeat this.
            self._report.compare(top.shown, "share", self._nfs.listing(top) is not None, False)
        while self._waiting:
            folder, above = self._waiting.pop()
            self._advance(folder)
            self._compare_folder(folder, above)
        self._report.complete = True

    def _compare_folder(self, folder: EntryPath, above: frozenset[int]) -> None:
        try:
            smb = self._smb.listing(folder)
        except CannotTellError as error:
            self._report.doubt(folder.shown, "list", str(error))
            return
        nfs = self._nfs.listing(folder)
        unlisted = self._nfs.listing(folder, unlisted=True) or {}
        self._report.folders += 1
        self._report.compare(folder.shown, "list", nfs is not None, smb is not None)
        fingerprint = _fingerprint(smb or nfs or unlisted)
        if fingerprint in above:
            self._report.doubt(folder.shown, "contents", "it leads back to a folder above")
            return
        above |= {fingerprint}
        both_list = nfs is not None and smb is not None
        nfs, smb = nfs or {}, smb or {}
        known = unlisted | nfs
        names = sorted(known.keys() | smb.keys())
        self._known += len(names)
        for name in names:
            place = _child(folder, name, known.get(name))
            if both_list:
                self._report.compare(place.shown, "name", name in nfs, name in smb)
            self._compare_entry(place, known.get(name), smb.get(name), above)

    def _compare_entry(
        self, place: EntryPath, nfs: Entry | None, smb: Entry | None, above: frozenset[int]
    ) -> None:
        """Compare one entry.

        What a side does not list it may still open by name, so that is tried.
        """
        if nfs and smb and nfs.is_directory != smb.is_directory:
            self._advance(place)
            difference = Difference(place.shown, "kind", nfs.kind, smb.kind, "other")
            self._report.differences.append(difference)
        elif any(entry and entry.is_directory for entry in (nfs, smb)):
            self._waiting.append((place, above))
        else:
            self._advance(place)
            self._compare_file(place, nfs, smb)

    def _compare_file(self, file: EntryPath, nfs: Entry | None, smb: Entry | None) -> None:
        self._report.files += 1
        # A symlink, FIFO or socket has another size than the file that stands for it.
        if nfs and smb and nfs.kind == "file":
            self._report.compare(file.shown, "size", nfs.size, smb.size)
        if any(entry and entry.offline for entry in (nfs, smb)):
            self._report.doubt(file.shown, "read, write", "it is offline, and was not opened")
            return
        over_nfs = nfs.rights if nfs else self._nfs.rights(file)
        for right in ("read", "write"):
            try:
                over_smb = self._smb.allows(file, right)
            except CannotTellError as error:
                self._report.doubt(file.shown, right, str(error))
            else:
                self._report.compare(file.shown, right, right in over_nfs, over_smb)

    def _advance(self, place: EntryPath) -> None:
        self._done += 1
        self._progress(place.shown, self._done, self._known)


def _child(folder: EntryPath, smb_name: str, nfs: Entry | None) -> EntryPath:
    name = nfs.nfs_name if nfs else from_smb(smb_name)
    nfs_path = f"{folder.nfs_path}/{name}" if folder.nfs_path and name else None
    return EntryPath(nfs_path, (*folder.smb_names, smb_name), f"{folder.shown}/{name or smb_name}")


def _fingerprint(listing: Listing) -> int:
    """Return what tells a directory from others, to notice loops.

    Its own FileId would not do: the roots of two file systems in one share can have the same.
    """
    return hash(frozenset((name, e.mark if e.is_directory else 0) for name, e in listing.items()))
