"""The file system's operations: each asks how sick it is, then does the same to the folder beneath."""

import errno
import os
from collections.abc import Callable
from typing import Any

from ftsh._internal import os_error

_STAT = ("st_mode", "st_ino", "st_nlink", "st_uid", "st_gid", "st_size", "st_rdev", "st_blocks")
_STATVFS = ("f_bavail", "f_bfree", "f_blocks", "f_bsize", "f_favail", "f_ffree", "f_files", "f_frsize", "f_namemax")
_UTIME_NOW, _UTIME_OMIT = (1 << 30) - 1, (1 << 30) - 2


class Passthrough:
    use_ns = True

    def __init__(self, folder: str, visit: Callable[[str, str, bool], None], on_mounted: Callable[[], None]) -> None:
        self._beneath = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)  # before the mount covers it
        self._visit = visit
        self._on_mounted = on_mounted

    def _reach(self, operation: str, path: str | None, writes: bool = False) -> str:
        self._visit(operation, beneath := f".{path or ''}", writes)
        return beneath

    def init(self, path: str) -> None:
        os.fchdir(self._beneath)  # not sooner, because libfuse changes to / as it starts
        self._on_mounted()

    def getattr(self, path: str | None, handle: int | None = None) -> dict[str, Any]:
        beneath = self._reach("stat", path)
        found = os.lstat(beneath) if path or handle is None else os.fstat(handle)
        times = {name: getattr(found, f"{name}_ns") for name in ("st_atime", "st_mtime", "st_ctime")}
        return {name: getattr(found, name) for name in _STAT} | times

    def access(self, path: str, mode: int) -> None:
        if not os.access(self._reach("access", path), mode):
            raise os_error(errno.EACCES)

    def statfs(self, path: str) -> dict[str, int]:
        found = os.statvfs(self._reach("statfs", path))
        return {name: getattr(found, name) for name in _STATVFS}

    def readdir(self, path: str, handle: int) -> list[tuple[str, dict[str, int], int]]:
        beneath = self._reach("list", path)
        found = {name: os.lstat(f"{beneath}/{name}") for name in (".", *os.listdir(beneath))}
        found[".."] = found["."]
        return [(name, {"st_ino": about.st_ino, "st_mode": about.st_mode}, 0) for name, about in found.items()]

    def readlink(self, path: str) -> str:
        return os.readlink(self._reach("readlink", path))

    def open(self, path: str, flags: int) -> int:
        return os.open(self._reach("open", path, writes=flags & os.O_ACCMODE != os.O_RDONLY), flags)

    def create(self, path: str, mode: int, flags: int) -> int:
        return os.open(self._reach("create", path, writes=True), flags | os.O_CREAT, mode)

    def read(self, path: str | None, size: int, offset: int, handle: int) -> bytes:
        self._reach("read", path)
        return os.pread(handle, size, offset)

    def write(self, path: str | None, data: bytes, offset: int, handle: int) -> int:
        self._reach("write", path, writes=True)
        return os.pwrite(handle, data, offset)

    def fsync(self, path: str | None, data_only: int, handle: int) -> None:
        self._reach("fsync", path)
        os.fsync(handle)

    def release(self, path: str | None, handle: int) -> None:
        os.close(handle)

    def truncate(self, path: str, length: int, handle: int | None = None) -> None:
        os.truncate(self._reach("truncate", path), length)

    def mkdir(self, path: str, mode: int) -> None:
        os.mkdir(self._reach("mkdir", path, writes=True), mode)

    def mknod(self, path: str, mode: int, device: int) -> None:
        os.mknod(self._reach("mknod", path, writes=True), mode, device)

    def symlink(self, path: str, target: str) -> None:
        os.symlink(target, self._reach("symlink", path, writes=True))

    def link(self, path: str, existing: str) -> None:
        os.link(f".{existing}", self._reach("link", path, writes=True), follow_symlinks=False)

    def rename(self, old: str, new: str) -> None:
        os.rename(self._reach("rename", old), f".{new}")

    def unlink(self, path: str) -> None:
        os.unlink(self._reach("unlink", path))

    def rmdir(self, path: str) -> None:
        os.rmdir(self._reach("rmdir", path))

    def chmod(self, path: str, mode: int) -> None:
        os.chmod(self._reach("chmod", path), mode)

    def chown(self, path: str, user: int, group: int) -> None:
        os.lchown(self._reach("chown", path), user, group)

    def utimens(self, path: str, times: tuple[int, int] | None = None) -> None:
        beneath = self._reach("utime", path)
        if not times or _UTIME_NOW in times:
            os.utime(beneath, follow_symlinks=False)
            return
        before = os.lstat(beneath)
        accessed = before.st_atime_ns if times[0] == _UTIME_OMIT else times[0]
        modified = before.st_mtime_ns if times[1] == _UTIME_OMIT else times[1]
        os.utime(beneath, ns=(accessed, modified), follow_symlinks=False)
