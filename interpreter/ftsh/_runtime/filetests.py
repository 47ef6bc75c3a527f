"""The file operators. A file that is not there is an answer; a sick file system is a failure."""

import errno
import os
import stat
from collections.abc import Callable

from ftsh._runtime.branch import Branch
from ftsh._runtime.flow import Failure, shown

_ANSWERS = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EACCES, errno.EPERM)
_ACCESS = {".isr.": os.R_OK, ".isw.": os.W_OK, ".isx.": os.X_OK}
_TYPES: dict[str, Callable[[int], bool]] = {
    ".exists.": lambda mode: True,
    ".isfile.": stat.S_ISREG,
    ".isdir.": stat.S_ISDIR,
    ".issock.": stat.S_ISSOCK,
    ".isblock.": stat.S_ISBLK,
    ".ischar.": stat.S_ISCHR,
    ".islink.": stat.S_ISLNK,
    ".ispipe.": stat.S_ISFIFO,
}


def examine(branch: Branch, operator: str, path: bytes) -> bool:
    system = branch.shell.system
    try:
        if operator in _ACCESS:
            return system.permits(branch.directory, path, _ACCESS[operator])
        return _TYPES[operator](system.mode_of(branch.directory, path, follow_links=operator != ".islink."))
    except OSError as error:
        if error.errno in _ANSWERS:
            return False
        raise Failure(f"{operator} {shown(path)}: {error.strerror}") from None
