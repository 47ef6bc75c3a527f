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


class Change(NamedTuple):
    """A path that a run wrote to, removed or made. Its two forms may be equal."""

    before: Entry | None
    after: Entry | None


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
    mode = stat.S_IMODE(about.st_mode)
    if stat.S_ISLNK(about.st_mode):
        return Entry("link", 0, os.fsencode(os.readlink(entry)).replace(scratch, SCRATCH.encode()), 0)
    if not stat.S_ISREG(about.st_mode):
        return Entry("folder" if stat.S_ISDIR(about.st_mode) else "special file", mode, b"", 0)
    try:
        with open(entry, "rb") as file:
            if about.st_size > _LARGEST_KEPT:
                return Entry("file", mode, b"\0" + hashlib.file_digest(file, "sha256").digest(), about.st_size)
            raw = file.read()
        content = _listed(inside := _unzipped(raw))
        kind = "file" if inside is raw else "gzip file"
    except PermissionError:
        kind, content = "file", b"\0"
    return Entry(kind, mode, content.replace(scratch, SCRATCH.encode()), about.st_size)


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
