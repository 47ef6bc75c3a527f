"""Telling, without touching it, whether a path leads to a file system that can stop answering."""

import errno
import os
from collections.abc import Mapping

from ftsh._process.host import Host

_LOCAL_TYPES = frozenset(
    "apfs bcachefs binfmt_misc bpf btrfs cgroup cgroup2 configfs debugfs devfs devpts devtmpfs efivarfs "  # noqa: SIM905
    "erofs exfat ext2 ext3 ext4 f2fs fusectl hugetlbfs jfs mqueue nsfs ntfs3 overlay proc pstore ramfs "
    "rootfs securityfs selinuxfs squashfs sysfs tmpfs tracefs ufs vfat xfs zfs".split()
)
_MAX_LINKS = 40


class Mounts:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._types: Mapping[bytes, str] = {}
        self._remote: frozenset[bytes] = frozenset()

    def remote_points(self) -> frozenset[bytes]:
        """Any type that is not known to be local counts: NFS, FUSE, autofs and all the others."""
        if (types := self._host.mount_types()) is not self._types:
            self._types = types
            self._remote = frozenset(point for point, kind in types.items() if kind not in _LOCAL_TYPES)
        return self._remote

    def holds_remote_file(self, descriptor: int) -> bool:
        return bool(self.remote_points()) and (self._host.descriptor_type(descriptor) or "tmpfs") not in _LOCAL_TYPES


def may_block(remote: frozenset[bytes], path: bytes) -> bool:
    """Follow an absolute path and its links, and stop short of the first remote mount."""
    if not remote or b"/" in remote:
        return bool(remote)
    reached, pending, links = b"", path.split(b"/")[::-1], 0
    while pending and links <= _MAX_LINKS:
        name = pending.pop()
        if name == b"..":
            reached = reached.rpartition(b"/")[0]
        elif name not in (b"", b"."):
            if (step := reached + b"/" + name) in remote:
                return True
            try:
                target = os.readlink(step)
            except OSError as error:
                if error.errno != errno.EINVAL:
                    return False
                reached = step
            else:
                links += 1
                pending += target.split(b"/")[::-1]
                if target.startswith(b"/"):
                    reached = b""
    return False
