"""Unlinked files, which hold what a command writes to a variable, and whole reads and writes."""

import errno
import os
from collections.abc import Callable

_CHUNK = 1 << 20


def unlinked_file(folder: bytes) -> int:
    if flag := getattr(os, "O_TMPFILE", 0):
        try:
            return os.open(folder, os.O_RDWR | flag, 0o600)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EISDIR):
                raise
    import tempfile

    with tempfile.TemporaryFile(dir=folder) as file:
        return os.dup(file.fileno())


def each_chunk(descriptor: int, take: Callable[[bytes], object], between: Callable[[], None]) -> None:
    """Read from the start up to the present end, and leave the offset to the file's writers."""
    offset, size = 0, os.fstat(descriptor).st_size
    while chunk := os.pread(descriptor, min(_CHUNK, size - offset), offset):
        take(chunk)
        offset += len(chunk)
        if offset < size:
            between()


def write_fully(descriptor: int, data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[os.write(descriptor, view) :]


def read_exactly(descriptor: int, length: int) -> bytes:
    """Raises EOFError if the writer goes first."""
    data = b""
    while len(data) < length:
        if not (chunk := os.read(descriptor, length - len(data))):
            raise EOFError
        data += chunk
    return data
