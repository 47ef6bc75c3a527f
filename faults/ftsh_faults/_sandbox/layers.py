"""The overlays of a sandbox, and how a path of the machine maps to them.

Each overlay has three layers. The real folder is at the bottom. The middle holds what the sandbox starts
with beyond that: laid files, hidden ones, and copies that an ordinary user may change. The top holds what
the runs have changed. The upper two lie in one tmpfs, which goes when the last descriptor of it closes.
"""

import contextlib
import os
import shutil
import stat
from collections.abc import Sequence
from typing import NamedTuple

from ftsh_faults._trace.paths import is_beneath

OPAQUE = "user.overlay.opaque"


class Overlay(NamedTuple):
    number: int
    point: str
    has_real_layer: bool
    flags: int  # of its mount


class Layers:
    """`base` is any path that leads to the tmpfs."""

    def __init__(self, base: str, overlays: Sequence[Overlay]) -> None:
        self.base = base
        self.overlays = overlays

    def overlay_of(self, path: str) -> Overlay:
        return max((one for one in self.overlays if is_beneath(path, one.point)), key=lambda one: len(one.point))

    def within(self, layer: str, path: str, overlay: Overlay | None = None) -> str:
        """Where a path lies in the "middle" or the "top"."""
        overlay = overlay or self.overlay_of(path)
        return f"{self.base}/{layer}{overlay.number}/{path[len(overlay.point) :].lstrip('/')}".rstrip("/")

    def merged(self, path: str) -> str:
        return f"{self.base}/root{path}".rstrip("/")


def is_whiteout(about: os.stat_result) -> bool:
    return stat.S_ISCHR(about.st_mode) and not about.st_rdev


def own_rights(path: str, about: os.stat_result) -> int:
    """A mode by which the owner of a copy may do just what this user may do with the original."""
    rights = sum(right for right in (os.R_OK, os.W_OK, os.X_OK) if os.access(path, right))
    return stat.S_IMODE(about.st_mode) & ~0o700 | rights << 6


def copy_entry(source: str, target: str, as_root: bool) -> None:
    """One file, link or empty folder. What cannot be read becomes empty."""
    about = os.lstat(source)
    if stat.S_ISLNK(about.st_mode):
        os.symlink(os.readlink(source), target)
        return
    if stat.S_ISDIR(about.st_mode):
        os.mkdir(target)
        if not os.access(source, os.R_OK | os.X_OK) and as_root:
            with contextlib.suppress(OSError):
                os.setxattr(target, OPAQUE, b"y")
    elif stat.S_ISREG(about.st_mode) and os.access(source, os.R_OK):
        shutil.copyfile(source, target)
    else:
        os.close(os.open(target, os.O_CREAT | os.O_EXCL))
    copy_attributes(source, target, as_root)


def copy_attributes(source: str, target: str, as_root: bool) -> None:
    about = os.stat(source)
    with contextlib.suppress(OSError):  # only root can
        os.chown(target, about.st_uid, about.st_gid)
    os.chmod(target, stat.S_IMODE(about.st_mode) if as_root else own_rights(source, about))
    os.utime(target, ns=(about.st_atime_ns, about.st_mtime_ns))
