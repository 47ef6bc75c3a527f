"""The system calls that move a file's data, and cutting one short as a disk does that fills up."""

import errno
import os
import struct
from typing import NamedTuple

from ftsh_faults._trace.seccomp import Condition, is_one_of
from ftsh_faults._trace.tracee import Syscall

_CLONES = (0x40049409, 0x4020940D)  # FICLONE and FICLONERANGE, with which `cp` may copy


class Write(NamedTuple):
    """The arguments that hold the descriptor and the length."""

    descriptor: int
    length: int | None  # None if it takes a vector, or cannot be cut short
    condition: Condition = None


WRITES = {
    "write": Write(0, 2),
    "pwrite64": Write(0, 2),
    "sendfile": Write(0, 3),
    "splice": Write(2, 4),
    "copy_file_range": Write(2, 4),
    "writev": Write(0, None),
    "pwritev": Write(0, None),
    "pwritev2": Write(0, None),
    "fallocate": Write(0, None),
    "ioctl": Write(0, None, is_one_of(1, *_CLONES)),
}
# With the argument that holds the descriptor.
READS = dict.fromkeys(("read", "pread64", "readv", "preadv", "preadv2", "getdents64", "fsync", "fdatasync"), 0)
READS |= {"sendfile": 1, "splice": 0, "copy_file_range": 0}
CHANGES_BY_DESCRIPTOR = ("ftruncate", "fchmod", "fchown")


def fit_into(call: Syscall, room: int) -> bool:
    """Let the call write `room` bytes at most. Returns True if it got ENOSPC."""
    place = WRITES[call.name].length
    if call.name == "ioctl":
        call.answer(-errno.EOPNOTSUPP)  # so it copies, and that can be counted
    elif call.name == "fallocate":
        if call.arguments[3] > room and not call.arguments[1] & 2:  # unless it punches a hole
            call.answer(-errno.ENOSPC)
            return True
    elif place is not None:
        if not room and _has_data(call, place):
            call.answer(-errno.ENOSPC)
            return True
        if room and not 0 <= call.arguments[place] <= room:
            call.change(place, room)
    else:
        return _fit_vector(call, room)
    return False


def _has_data(call: Syscall, place: int) -> bool:
    """A copy goes on until it is told that its source has ended, and that last call needs no room."""
    if call.name not in ("copy_file_range", "sendfile") or call.arguments[1 if call.name != "sendfile" else 2]:
        return bool(call.arguments[place])
    source = f"/proc/{call.thread.tid}/fd/{call.integer(READS[call.name])}"
    with open(source.replace("/fd/", "/fdinfo/")) as file:
        return int(file.readline().split()[1]) < os.stat(source).st_size


def _fit_vector(call: Syscall, room: int) -> bool:
    numbers = call.memory.unpack(f"{2 * call.integer(2)}Q", call.arguments[1])
    pieces = [(address, length) for address, length in zip(numbers[::2], numbers[1::2], strict=True) if length]
    if sum(length for _, length in pieces) <= room:
        return False
    if not room:
        call.answer(-errno.ENOSPC)
        return True
    call.change(1, call.push(struct.pack("QQ", pieces[0][0], min(pieces[0][1], room))))
    call.change(2, 1)
    return False
