"""What a run left in a folder, in a form that can be compared with another run's."""

import contextlib
import hashlib
import io
import os
import stat
import tarfile
import zlib
from typing import NamedTuple

from ftsh_faults._sandbox.copies import walk

SCRATCH = "$SCRATCH"  # stands for the path that differs from one copy to the next

_LARGEST_KEPT = 1 << 20
_TAR_MAGIC = slice(257, 262)


class Entry(NamedTuple):
    kind: str  # "file", "gzip file", "folder", "link" or "special file"
    mode: int
    content: bytes  # a digest, if the file is large
    size: int
    owner: tuple[int, int] = (0, 0)

    @property
    def is_file(self) -> bool:
        return self.kind.endswith("file") and self.kind != "special file"

    @property
    def is_digest(self) -> bool:
        return self.size > _LARGEST_KEPT

    def holds(self, data: "Entry") -> bool:
        """Whether all of that file's content is in this one, also if it was compressed or archived."""
        return self.is_file and (
            data.content in self.content or b" sum %08x" % zlib.crc32(data.content) in self.content
        )

    def is_start_of(self, whole: "Entry") -> bool:
        """Whether it is what a write of that file leaves if it breaks off."""
        if self.is_digest or whole.is_digest or self.kind != whole.kind or self.content[_TAR_MAGIC] == b"ustar":
            return self.size < whole.size and (whole.is_digest or b"\0" in self.content or not self.content.isascii())
        return self.content != whole.content and whole.content.startswith(self.content)


class Change(NamedTuple):
    """A path that a run wrote to, removed or made. Its two forms may be equal."""

    before: Entry | None
    after: Entry | None
    is_rewritten: bool = True  # and not only given another mode or the like


def snapshot(folder: str, prefix: str, scratch: str) -> dict[str, tuple[Entry, int]]:
    """With the time of each last change."""
    entries = {}
    with contextlib.suppress(OSError):  # a run may remove or lock its own folder
        for name, entry in walk(folder, prefix):
            entries[name] = read_entry(entry.path, scratch), entry.stat(follow_symlinks=False).st_mtime_ns
            if entry.is_dir(follow_symlinks=False) and not os.access(entry, os.R_OK | os.X_OK):
                os.chmod(entry, 0o700)
    return entries


def read_entry(entry: str, private: str) -> Entry:
    about, scratch = os.lstat(entry), os.fsencode(private)
    mode, owner = stat.S_IMODE(about.st_mode), (about.st_uid, about.st_gid)
    if stat.S_ISLNK(about.st_mode):
        return Entry("link", 0, os.fsencode(os.readlink(entry)).replace(scratch, SCRATCH.encode()), 0)
    if not stat.S_ISREG(about.st_mode):
        return Entry("folder" if stat.S_ISDIR(about.st_mode) else "special file", mode, b"", 0, owner)
    try:
        with open(entry, "rb") as file:
            if about.st_size > _LARGEST_KEPT:
                return Entry("file", mode, b"\0" + hashlib.file_digest(file, "sha256").digest(), about.st_size, owner)
            raw = file.read()
        content = _listed(inside := _unzipped(raw))
        kind = "file" if inside is raw else "gzip file"
    except PermissionError:
        kind, content = "file", b"\0"
    return Entry(kind, mode, content.replace(scratch, SCRATCH.encode()), about.st_size, owner)


def _unzipped(content: bytes) -> bytes:
    """A gzip header holds the time."""
    if content.startswith(b"\x1f\x8b"):
        with contextlib.suppress(zlib.error):
            unzipper = zlib.decompressobj(zlib.MAX_WBITS | 16)
            inside = unzipper.decompress(content, _LARGEST_KEPT)
            if unzipper.eof and not unzipper.unused_data:
                return inside
    return content


def _listed(content: bytes) -> bytes:
    """A tar archive holds times too, so it becomes a list of its members."""
    if content[_TAR_MAGIC].startswith(b"ustar"):
        with contextlib.suppress(tarfile.TarError), tarfile.open(fileobj=io.BytesIO(content)) as archive:
            lines = []
            for member in archive:
                data = content[member.offset_data : member.offset_data + member.size]
                lines.append(f"{member.name} mode {member.mode:o} sum {zlib.crc32(data):08x} {member.linkname}")
            return os.fsencode("".join(f"{line.rstrip()}\n" for line in sorted(lines)))
    return content
