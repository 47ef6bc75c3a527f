"""The system calls for namespaces and mounts. Each raises OSError, with the path that it failed on."""

import contextlib
import ctypes
import fcntl
import os
import re
import socket
import struct
from typing import NamedTuple

from ftsh._internal import last_errno, libc
from ftsh_faults._trace.ptrace import syscall

NEW_MOUNTS, NEW_HOST_NAME, NEW_IPC, NEW_USER, NEW_PIDS, NEW_NETWORK = (
    0x20000, 0x4000000, 0x8000000, 0x10000000, 0x20000000, 0x40000000,
)  # fmt: skip
READ_ONLY, NO_SETUID, NO_DEVICES, NO_EXEC, REMOUNT, BIND = 1, 2, 4, 8, 32, 0x1000
_RECURSIVE, _PRIVATE, _DETACH = 0x4000, 0x40000, 2
_OPEN_TREE, _MOVE_MOUNT, _MOUNT_SETATTR = 428, 429, 442
_AT_CWD, _AT_RECURSIVE, _CLONE, _FROM_DESCRIPTOR = -100, 0x8000, 1, 4
_SET_INTERFACE_FLAGS, _UP_AND_RUNNING = 0x8914, 0x49
_CAPABILITY_VERSION = 0x20080522
_MANY_IDS = 65536
_OCTAL_ESCAPE = re.compile(rb"\\([0-7]{3})")


class Mount(NamedTuple):
    point: str
    kind: str
    options: frozenset[str]


def _check(result: int, path: str | None = None) -> None:
    if result < 0:
        raise OSError(last_errno(), os.strerror(last_errno()), path)


def unshare(flags: int) -> None:
    _check(libc.unshare(flags))


def join(namespace: int) -> None:
    _check(libc.setns(namespace, 0))


def mount(source: str, target: str, kind: str = "", flags: int = 0, options: str = "") -> None:
    words = [os.fsencode(word) for word in (source, target, kind)]
    _check(libc.mount(*words, ctypes.c_ulong(flags), os.fsencode(options) or None), target)


def make_mounts_private() -> None:
    mount("", "/", flags=_RECURSIVE | _PRIVATE)


def bind(source: str, target: str, recursive: bool = False) -> None:
    mount(source, target, flags=BIND | _RECURSIVE * recursive)


def restrict(path: str, attributes: int) -> None:
    """Make a mount, and all beneath it, READ_ONLY or the like."""
    given = struct.pack("QQQQ", attributes, 0, 0, 0)
    syscall(_MOUNT_SETATTR, _AT_CWD, os.fsencode(path), _AT_RECURSIVE, given, len(given))


def copy_of_tree(path: str) -> int:
    """The mounts at and beneath a path as they are now, to be attached later."""
    return syscall(_OPEN_TREE, _AT_CWD, os.fsencode(path), _CLONE | _AT_RECURSIVE)


def attach(copy: int, path: str) -> None:
    syscall(_MOVE_MOUNT, copy, b"", _AT_CWD, os.fsencode(path), _FROM_DESCRIPTOR)
    os.close(copy)


def make_root(folder: str) -> None:
    """Leave the old root behind, with no way back to it."""
    os.chdir(folder)
    _check(libc.pivot_root(b".", b"."), folder)
    _check(libc.umount2(b".", _DETACH), folder)
    os.chdir("/")


def list_mounts() -> dict[str, Mount]:
    """By mount point. Of several on one point, the one on top."""
    mounts: dict[str, Mount] = {}
    with open("/proc/self/mountinfo", "rb") as table:
        for fields in (line.split(b" ") for line in table):
            point = os.fsdecode(_OCTAL_ESCAPE.sub(lambda code: bytes([int(code[1], 8)]), fields[4]))
            kind = os.fsdecode(fields[fields.index(b"-", 6) + 1])
            mounts[point] = Mount(point, kind, frozenset(os.fsdecode(fields[5]).split(",")))
    return mounts


def write_id_maps(pid: int | str, users: str, groups: str, may_set_groups: bool) -> None:
    for name, text in (*[("setgroups", "deny")] * (not may_set_groups), ("uid_map", users), ("gid_map", groups)):
        with open(f"/proc/{pid}/{name}", "w") as file:
            file.write(text)


def own_ids(kind: str) -> list[tuple[int, int]]:
    """The ranges of "uid" or "gid" that exist for this process: the first of each, and its length."""
    with open(f"/proc/self/{kind}_map") as file:
        return [(int(first), int(length)) for first, _, length in map(str.split, file)]


def knows_every_user() -> bool:
    return sum(length for _, length in own_ids("uid")) >= _MANY_IDS


def start_loopback() -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(handle, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP_AND_RUNNING))
    with contextlib.suppress(OSError), open("/proc/sys/net/ipv4/ip_unprivileged_port_start", "w") as file:
        file.write("0")  # this network's own setting


def drop_capabilities() -> None:
    _check(libc.capset(struct.pack("Ii", _CAPABILITY_VERSION, 0), bytes(24)))
