"""Letting an ordinary user's sandbox change files that belong to somebody else.

Only the user's own id exists inside, and overlayfs cannot copy up what has any other. So just before a
program uses a path, the tracer puts the user's own copy of it in the middle layer.
"""

import contextlib
import os
import stat
import struct

import ftsh_faults._sandbox.kernel as kernel
from ftsh_faults._sandbox.layers import Layers, Overlay, copy_entry
from ftsh_faults._trace.paths import (
    CHANGES,
    OPENS,
    WRITING,
    PathArgument,
    descriptor_path,
    open_flags,
    resolved,
)
from ftsh_faults._trace.processor import STAT_INODE, STAT_OWNER
from ftsh_faults._trace.tracee import Syscall
from ftsh_faults._trace.tracer import Tracer

_NOBODY = 65534
_STATX_OWNER, _STATX_INODE, _STATX_DEVICE = 20, 32, 136
_STAT_BUFFERS = {"stat": 1, "lstat": 1, "fstat": 1, "newfstatat": 2, "statx": 4}
_CHOWN_IDS = {"chown": 1, "lchown": 1, "fchown": 1, "fchownat": 2}
_ID_CHANGES = ("setuid", "setgid", "setreuid", "setregid", "setresuid", "setresgid", "setgroups")


class OwnCopies:
    """Folders are copied on any use: once a program holds one open, the overlay would not see a later copy."""

    def __init__(self, tracer: Tracer, layers: Layers, as_root: bool) -> None:
        self._layers = layers
        self._as_root = as_root
        self._settled = {"/"}
        for name in (*OPENS, *CHANGES, "chdir", "execve", "fchmod", "fchown"):
            tracer.trap(name, self._on_use)

    def _on_use(self, call: Syscall) -> None:
        if call.name in OPENS:
            uses = [(resolved(call, OPENS[call.name]), bool(open_flags(call) & WRITING))]
        elif call.name in CHANGES:
            uses = [(resolved(call, argument), True) for argument in CHANGES[call.name]]
        elif call.name in ("chdir", "execve"):
            uses = [(resolved(call, PathArgument(0)), False)]
        else:
            uses = [(descriptor_path(call.thread.tid, call.integer(0)), True)]
        changed: set[Overlay] = set()
        for path, writes in uses:
            if path.startswith("/") and not path.startswith(("/proc/", "/sys/", "/dev/")):
                self._own(path if writes or os.path.isdir(path) else os.path.dirname(path), changed)
        for overlay in changed:  # which makes it forget what it has looked up
            kernel.mount("", overlay.point, flags=kernel.REMOUNT | overlay.flags)

    def _own(self, path: str, changed: set[Overlay]) -> None:
        if path in self._settled:
            return
        self._own(os.path.dirname(path), changed)
        with contextlib.suppress(OSError):
            about, overlay, middle = os.lstat(path), self._layers.overlay_of(path), self._layers.within("middle", path)
            if (about.st_uid or about.st_gid) and not os.path.lexists(middle):
                self._copy(path, overlay)
                changed.add(overlay)
            if stat.S_ISDIR(about.st_mode):
                self._settled.add(path)

    def _copy(self, path: str, overlay: Overlay) -> None:
        """With the folders above it, also those that are the user's own."""
        if not os.path.lexists(middle := self._layers.within("middle", path, overlay)):
            self._copy(os.path.dirname(path), overlay)
            copy_entry(path, middle, self._as_root)


class PretendedOwners:
    """For root in such a sandbox: chown() is remembered and shown by stat(), and other people's files are root's."""

    def __init__(self, tracer: Tracer) -> None:
        self._owners: dict[tuple[int, int], tuple[int, int]] = {}
        for name in _CHOWN_IDS:
            tracer.trap(name, self._on_chown)
        for name in _STAT_BUFFERS:
            tracer.trap(name, lambda call: call.afterwards(self._show_owner))
        for name in _ID_CHANGES:
            tracer.trap(name, lambda call: call.answer(0))

    def _on_chown(self, call: Syscall) -> None:
        def remember(call: Syscall) -> None:
            if not call.result:
                about = os.lstat(path)
                user, group = self._owners.get((about.st_dev, about.st_ino), (0, 0))
                self._owners[about.st_dev, about.st_ino] = (
                    user if wanted[0] < 0 else wanted[0],
                    group if wanted[1] < 0 else wanted[1],
                )

        first = _CHOWN_IDS[call.name]
        wanted = call.integer(first), call.integer(first + 1)
        is_by_descriptor = call.name == "fchown"
        path = (
            descriptor_path(call.thread.tid, call.integer(0))
            if is_by_descriptor
            else resolved(call, CHANGES[call.name][0])
        )
        call.change(first, -1)
        call.change(first + 1, -1)
        call.afterwards(remember)

    def _show_owner(self, call: Syscall) -> None:
        if call.result:
            return
        buffer, memory = call.arguments[_STAT_BUFFERS[call.name]], call.memory
        if call.name == "statx":
            device = os.makedev(*memory.unpack("II", buffer + _STATX_DEVICE))
            inode, owner_at = memory.unpack("Q", buffer + _STATX_INODE)[0], buffer + _STATX_OWNER
        else:
            device, inode, owner_at = (
                memory.unpack("Q", buffer)[0],
                memory.unpack("Q", buffer + STAT_INODE)[0],
                buffer + STAT_OWNER,
            )
        real = memory.unpack("II", owner_at)
        shown = self._owners.get((device, inode)) or tuple(0 if id_ == _NOBODY else id_ for id_ in real)
        if shown != real:
            memory.write(owner_at, struct.pack("II", *shown))
