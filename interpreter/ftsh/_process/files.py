"""File operations that give way to a time limit.

A call that could block runs in a child process, not a thread: a thread stuck on a dead mount
would keep the whole shell from exiting.
"""

import contextlib
import errno
import os
import re
import stat
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from ftsh._process.errors import os_error
from ftsh._process.mounts import Mounts, may_block
from ftsh._process.scratch import unlinked_file, write_fully
from ftsh._process.streams import DescriptorRoom, Stream

T = TypeVar("T")

_OPEN_FLAGS = {
    "<": os.O_RDONLY,
    ">": os.O_WRONLY | os.O_CREAT | os.O_TRUNC,
    ">>": os.O_WRONLY | os.O_CREAT | os.O_APPEND,
}
_LOADER = rb"\A#![ \t]*([^\s\0]+)|\A\x7fELF.*?(/[\w./+-]*/ld[\w.+-]*\.so[\w.]*)\0"
_MAX_LOADERS = 5


class Directory:
    """A branch's working directory. Only a path, because thousands of branches may each have one."""

    __slots__ = ("path",)

    def __init__(self, path: bytes) -> None:
        self.path = path


class Delegate(Protocol):
    def __call__(self, action: Callable[[], T], keep: Sequence[int] = ()) -> T:
        """Run `action` in a child that holds only the descriptors in `keep`, and wait as a task can."""


class Files:
    def __init__(self, mounts: Mounts, room: DescriptorRoom, delegate: Delegate) -> None:
        self._mounts = mounts
        self._room = room
        self._delegate = delegate
        try:
            self.current = Directory(os.getcwdb())
        except OSError:
            self.current = Directory(b"")

    def is_remote(self, directory: Directory, path: bytes) -> bool:
        remote = self._mounts.remote_points()
        return bool(remote) and may_block(remote, os.path.join(directory.path, path))

    def enter(self, directory: Directory) -> None:
        """Make it the directory of this process. In the shell itself it must be known to be local."""
        if directory is not self.current:
            with contextlib.suppress(OSError):
                self.current.path = os.getcwdb()  # it may have been renamed since it was entered
            os.chdir(directory.path)
            self.current = directory

    def _perform(self, directory: Directory, path: bytes, action: Callable[[], T]) -> T:
        def in_directory() -> T:
            if not path.startswith(b"/"):
                self.enter(directory)
            return action()

        return self._delegate(in_directory) if self.is_remote(directory, path) else in_directory()

    def change_directory(self, directory: Directory, path: bytes) -> Directory:
        def resolve() -> bytes:
            if not stat.S_ISDIR(os.stat(path).st_mode):
                raise os_error(errno.ENOTDIR)
            if not os.access(path, os.X_OK):
                raise os_error(errno.EACCES)
            return os.path.realpath(path)

        entered = Directory(self._perform(directory, path, resolve))
        if not self.is_remote(entered, b"."):
            self.enter(entered)
        return entered

    def mode_of(self, directory: Directory, path: bytes, follow_links: bool) -> int:
        return self._perform(directory, path, lambda: os.stat(path, follow_symlinks=follow_links).st_mode)

    def names_in(self, directory: Directory, path: bytes) -> list[bytes]:
        if not self.is_remote(directory, path):
            return self._perform(directory, path, lambda: os.listdir(path))

        def list_into_file() -> None:  # a child's answer must fit into a pipe, and a listing may not
            write_fully(listing.descriptor, b"/".join(os.listdir(os.path.join(directory.path, path))))

        with contextlib.closing(self.scratch(None)) as listing:
            self._delegate(list_into_file, [listing.descriptor])
            names = os.pread(listing.descriptor, os.fstat(listing.descriptor).st_size, 0)
        return names.split(b"/") if names else []

    def pipe(self) -> tuple[Stream, Stream]:
        reader, writer = os.pipe()
        try:
            inlet = self.adopt(writer)
        except OSError:
            os.close(reader)
            raise
        try:
            return self.adopt(reader), inlet
        except OSError:
            inlet.close()
            raise

    def permits(self, directory: Directory, path: bytes, access: int) -> bool:
        # access() alone would turn an I/O error into "no".
        return self._perform(directory, path, lambda: bool(os.stat(path)) and os.access(path, access))

    def adopt(self, descriptor: int, parked: bool = False) -> Stream:
        return Stream(self._room.keep(descriptor), parked)

    def open(self, directory: Directory, path: bytes, mode: str) -> Stream:
        flags = _OPEN_FLAGS[mode] | os.O_NOCTTY
        if not self.is_remote(directory, path):
            if not path.startswith(b"/"):
                self.enter(directory)
            if not _is_fifo(path):
                with contextlib.suppress(BlockingIOError):
                    descriptor = os.open(path, flags | os.O_NONBLOCK, 0o666)
                    os.set_blocking(descriptor, True)
                    return self.adopt(descriptor)
        return self._open_in_child(directory, path, flags)

    def _open_in_child(self, directory: Directory, path: bytes, flags: int) -> Stream:
        import socket

        def open_and_park() -> bool:
            if not path.startswith(b"/"):
                self.enter(directory)
            descriptor = os.open(path, flags, 0o666)
            socket.send_fds(sender, [b"."], [descriptor])
            return stat.S_ISFIFO(os.fstat(descriptor).st_mode)

        sender, holder = socket.socketpair()
        with sender, holder:
            is_fifo = self._delegate(open_and_park, [sender.fileno()])
            if is_fifo:
                return self.adopt(Stream(holder.fileno(), parked=True).unparked())
            return self.adopt(holder.detach(), parked=True)

    def scratch(self, preferred: bytes | None) -> Stream:
        """An unlinked file, in the first of the usual folders that is local and takes one."""
        failure = os_error(errno.ENOENT)
        for folder in (preferred, b"/tmp", b"/var/tmp", b"/dev/shm"):
            if folder and folder.startswith(b"/") and (folder == b"/tmp" or not self.is_remote(self.current, folder)):
                try:
                    return self.adopt(unlinked_file(folder))
                except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
                    failure = error
                except OSError as error:
                    if error.errno != errno.EROFS:
                        raise
        raise failure

    def locate(self, directory: Directory, name: bytes, search_path: bytes) -> tuple[bytes, bool]:
        """The program that `name` means, and whether starting it could block."""
        if not name:
            raise os_error(errno.ENOENT)
        remote = self._mounts.remote_points()
        if b"/" in name:
            program = name
        else:
            program = self._search(directory, [(folder or b".") + b"/" + name for folder in search_path.split(b":")])
        if not remote:
            return program, False
        needed: bytes | None = program
        for _ in range(_MAX_LOADERS):
            if needed is None:
                break
            path = os.path.join(directory.path, needed)
            if may_block(remote, path):
                # If it is dead, let it catch a child that holds none of the caller's pipes.
                self._delegate(lambda: _loader(path))  # noqa: B023
                return program, True
            needed = _loader(path)
        return program, False

    def _search(self, directory: Directory, candidates: list[bytes]) -> bytes:
        code = errno.ENOENT
        remote = self._mounts.remote_points()
        for candidate in candidates:
            if remote or not candidate.startswith(b"/"):
                found = self._perform(directory, candidate, lambda: _runnable(candidate))  # noqa: B023
            else:
                found = _runnable(candidate)
            if found:
                return candidate
            if found is not None:
                code = errno.EACCES
        raise os_error(code)


def _runnable(path: bytes) -> bool | None:
    """None if there is no such file."""
    if not os.access(path, os.F_OK) or os.path.isdir(path):
        return None
    return os.access(path, os.X_OK)


def _is_fifo(path: bytes) -> bool:
    try:
        return stat.S_ISFIFO(os.stat(path).st_mode)
    except OSError:
        return False


def _loader(program: bytes) -> bytes | None:
    """The next file that the kernel opens to start a program: its `#!` interpreter or its ELF loader."""
    try:
        descriptor = os.open(program, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
        try:
            head = os.pread(descriptor, 2048, 0)
        finally:
            os.close(descriptor)
    except OSError:
        return None
    found = re.match(_LOADER, head, re.DOTALL)
    return (found[1] or found[2]) if found else None
