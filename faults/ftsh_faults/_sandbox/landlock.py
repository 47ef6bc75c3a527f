"""Confining a run with Landlock, so that an untested error path can destroy nothing. Linux only.

Landlock does not cover a file's mode, owner or times. So where the machine allows a private mount
namespace, everything else is also mounted read-only.
"""

import contextlib
import errno
import os
import re
import struct
import sys
from dataclasses import dataclass

import ftsh_faults._sandbox.kernel as kernel
from ftsh._internal import libc
from ftsh_faults._trace.ptrace import syscall

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_FIRST_KERNEL_WITH_LANDLOCK = (5, 13)
_PR_SET_NO_NEW_PRIVS = 38
_WRITE_FILE, _MAKE_CHAR, _MAKE_BLOCK, _TRUNCATE = 1 << 1, 1 << 6, 1 << 11, 1 << 14
_CHANGES = _WRITE_FILE | sum(1 << bit for bit in range(4, 15))  # remove, make, move and truncate
_TCP = 0b11  # bind and connect
_SCOPES = 0b11  # abstract sockets and signals
_ABI_FOR_FILES, _ABI_FOR_TCP, _ABI_FOR_SCOPES = 3, 4, 6
_DEVICES = ("/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty")


@dataclass(frozen=True)
class Confinement:
    scratch: str  # holds the folders of `inside`, on one mount so that files can be renamed between them
    inside: tuple[str, ...]
    elsewhere: tuple[str, ...] = ()
    network: bool = False


def _abi() -> int:
    """Minus the errno, if there is no Landlock."""
    try:
        return syscall(_CREATE_RULESET, None, 0, 1) if sys.platform == "linux" else 0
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
    ruleset = syscall(_CREATE_RULESET, attributes, len(attributes), 0)
    for path in (*inside, *elsewhere):
        _allow(
            ruleset, path, _CHANGES & ~(_MAKE_CHAR | _MAKE_BLOCK) if os.path.isdir(path) else _WRITE_FILE | _TRUNCATE
        )
    for path in (*files, *filter(os.path.exists, _DEVICES)):
        _allow(ruleset, path, _WRITE_FILE | _TRUNCATE)
    libc.prctl(_PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    syscall(_RESTRICT_SELF, ruleset, 0)
    os.close(ruleset)


def _allow(ruleset: int, path: str, access: int) -> None:
    descriptor = os.open(path, os.O_PATH)
    syscall(_ADD_RULE, ruleset, 1, struct.pack("=Qi", access, descriptor), 0)
    os.close(descriptor)


def _unshare_mounts() -> bool:
    with contextlib.suppress(OSError):
        kernel.unshare(kernel.NEW_MOUNTS)
        kernel.make_mounts_private()
        return True
    if not (probe := os.fork()):  # a user namespace that turns out to be useless cannot be left again
        with contextlib.suppress(OSError):
            _unshare_as_user()
            os._exit(0)
        os._exit(1)
    if works := os.waitpid(probe, 0)[1] == 0:
        _unshare_as_user()
    return works


def _unshare_as_user() -> None:
    user, group = os.geteuid(), os.getegid()
    kernel.unshare(kernel.NEW_USER | kernel.NEW_MOUNTS)
    kernel.write_id_maps("self", f"{user} {user} 1", f"{group} {group} 1", may_set_groups=False)
    kernel.make_mounts_private()


def _mount_read_only(exceptions: tuple[str, ...]) -> None:
    # The copies are taken first, so each mount in them stays as writable as it was, and no more.
    copies = {path: kernel.copy_of_tree(path) for path in exceptions}
    kernel.restrict("/", kernel.READ_ONLY)
    for path, copy in copies.items():
        kernel.attach(copy, path)
    os.chdir(os.getcwd())  # onto the new mount
