"""Confining a run with Landlock, so that an untested error path can destroy nothing. Linux only.

Landlock does not cover a file's mode, owner or times. So where the machine allows a private mount
namespace, everything else is also mounted read-only.
"""

import contextlib
import ctypes
import errno
import os
import re
import struct
import sys
from dataclasses import dataclass

from ftsh._internal import last_errno, libc, os_error

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF, _MOUNT_SETATTR = 444, 445, 446, 442
_OPEN_TREE, _MOVE_MOUNT, _TREE_CLONE, _FROM_DESCRIPTOR = 428, 429, 1, 4
_FIRST_KERNEL_WITH_LANDLOCK = (5, 13)
_PR_SET_NO_NEW_PRIVS = 38
_WRITE_FILE, _MAKE_CHAR, _MAKE_BLOCK, _TRUNCATE = 1 << 1, 1 << 6, 1 << 11, 1 << 14
_CHANGES = _WRITE_FILE | sum(1 << bit for bit in range(4, 15))  # remove, make, move and truncate
_TCP = 0b11  # bind and connect
_SCOPES = 0b11  # abstract sockets and signals
_ABI_FOR_FILES, _ABI_FOR_TCP, _ABI_FOR_SCOPES = 3, 4, 6
_DEVICES = ("/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty")
_NEW_MOUNTS, _NEW_USER = 0x20000, 0x10000000
_RECURSIVE, _PRIVATE, _AT_RECURSIVE, _AT_CWD, _READ_ONLY = 0x4000, 0x40000, 0x8000, -100, 1


@dataclass(frozen=True)
class Confinement:
    scratch: str  # holds the folders of `inside`, on one mount so that files can be renamed between them
    inside: tuple[str, ...]
    elsewhere: tuple[str, ...] = ()
    network: bool = False


def _checked(result: int) -> int:
    if result < 0:
        raise os_error(last_errno())
    return result


def _syscall(*arguments: int | bytes | None) -> int:
    return _checked(libc.syscall(*(ctypes.c_long(a) if isinstance(a, int) else a for a in arguments)))


def _abi() -> int:
    """Minus the errno, if there is no Landlock."""
    try:
        return _syscall(_CREATE_RULESET, None, 0, 1) if sys.platform == "linux" else 0
    except OSError as error:
        return -(error.errno or 0)


def why_impossible(network: bool) -> str | None:
    if (abi := _abi()) == -errno.EOPNOTSUPP:
        return "Landlock is built into this kernel, but disabled: add landlock to the boot parameter lsm="
    if abi < 0 and _kernel_release() >= _FIRST_KERNEL_WITH_LANDLOCK:
        return f"Landlock is disabled in this kernel's build, or a container's filter refuses it ({os.strerror(-abi)})"
    if abi < _ABI_FOR_FILES:
        return "it needs Landlock, on Linux 6.2 or newer"
    if abi < _ABI_FOR_TCP and not network:
        return "closing the network needs Linux 6.7 or newer"
    return None


def _kernel_release() -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall(r"\d+", os.uname().release)[:2])


@dataclass(frozen=True)
class Entry:
    """A job's preparation, which confines it."""

    confinement: Confinement
    files: tuple[str, ...]

    def __call__(self, task: object) -> None:
        limits = self.confinement
        enter(limits.scratch, limits.inside, limits.elsewhere, limits.network, self.files)


def enter(
    scratch: str, inside: tuple[str, ...], elsewhere: tuple[str, ...], network: bool, files: tuple[str, ...]
) -> None:
    """Confine this process and all that it starts. In `files`, existing files can be written but none made."""
    if "/" not in elsewhere and _unshare_mounts():
        _mount_read_only((scratch, *elsewhere, *files))
    attributes = struct.pack("QQQ", _CHANGES, 0 if network else _TCP, _SCOPES if _abi() >= _ABI_FOR_SCOPES else 0)
    ruleset = _syscall(_CREATE_RULESET, attributes, len(attributes), 0)
    for path in (*inside, *elsewhere):
        _allow(
            ruleset, path, _CHANGES & ~(_MAKE_CHAR | _MAKE_BLOCK) if os.path.isdir(path) else _WRITE_FILE | _TRUNCATE
        )
    for path in (*files, *filter(os.path.exists, _DEVICES)):
        _allow(ruleset, path, _WRITE_FILE | _TRUNCATE)
    _checked(libc.prctl(_PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
    _syscall(_RESTRICT_SELF, ruleset, 0)
    os.close(ruleset)


def _allow(ruleset: int, path: str, access: int) -> None:
    descriptor = os.open(path, os.O_PATH)
    _syscall(_ADD_RULE, ruleset, 1, struct.pack("=Qi", access, descriptor), 0)
    os.close(descriptor)


def _unshare_mounts() -> bool:
    if libc.unshare(_NEW_MOUNTS) == 0:
        return _make_private()
    if not (probe := os.fork()):  # a user namespace that turns out to be useless cannot be left again
        with contextlib.suppress(OSError):
            os._exit(0 if _unshare_as_user() else 1)
        os._exit(1)
    return os.waitpid(probe, 0)[1] == 0 and _unshare_as_user()


def _unshare_as_user() -> bool:
    user, group = os.geteuid(), os.getegid()
    _checked(libc.unshare(_NEW_USER | _NEW_MOUNTS))
    for name, text in (("setgroups", "deny"), ("uid_map", f"{user} {user} 1"), ("gid_map", f"{group} {group} 1")):
        with open(f"/proc/self/{name}", "w") as file:
            file.write(text)
    return _make_private()


def _make_private() -> bool:
    return bool(libc.mount(None, b"/", None, ctypes.c_ulong(_RECURSIVE | _PRIVATE), None) == 0)


def _mount_read_only(exceptions: tuple[str, ...]) -> None:
    # The copies are taken first, so each mount in them stays as writable as it was, and no more.
    paths = [os.fsencode(path) for path in exceptions]
    copies = [_syscall(_OPEN_TREE, _AT_CWD, path, _TREE_CLONE | _AT_RECURSIVE) for path in paths]
    attributes = struct.pack("QQQQ", _READ_ONLY, 0, 0, 0)
    _syscall(_MOUNT_SETATTR, _AT_CWD, b"/", _AT_RECURSIVE, attributes, len(attributes))
    for path, copy in zip(paths, copies, strict=True):
        _syscall(_MOVE_MOUNT, copy, b"", _AT_CWD, path, _FROM_DESCRIPTOR)
        os.close(copy)
    os.chdir(os.getcwd())  # onto the new mount
