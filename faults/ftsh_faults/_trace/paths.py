"""The files that a system call names, as the tracer can reach them."""

import os
import re
from typing import NamedTuple

from ftsh_faults._trace.tracee import AT_WORKING_FOLDER, Syscall

NO_FOLLOW, EMPTY_PATH = 0x100, 0x1000
WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC
_OWN_PROCESS = re.compile(r"/proc/(?:self|thread-self)(?=/)|/dev(?=/fd/)")
_STREAMS = {"/dev/stdin": 0, "/dev/stdout": 1, "/dev/stderr": 2}


class PathArgument(NamedTuple):
    """Where a call has a path, and the descriptor of the folder that a relative one starts from."""

    path: int
    folder: int | None = None
    follows: bool = True  # a link at its end
    flags: int | None = None  # the argument that may hold NO_FOLLOW


_PLAIN, _AT = PathArgument(0), PathArgument(1, 0)
_PLAIN_LINK, _AT_LINK = PathArgument(0, follows=False), PathArgument(1, 0, follows=False)
_SECOND_AT = PathArgument(3, 2, follows=False)

LOOKUPS = {
    "stat": _PLAIN,
    "lstat": _PLAIN_LINK,
    "access": _PLAIN,
    "newfstatat": PathArgument(1, 0, flags=3),
    "statx": PathArgument(1, 0, flags=2),
    "faccessat": _AT,
    "faccessat2": PathArgument(1, 0, flags=3),
}
OTHER_READS = {"chdir": _PLAIN, "statfs": _PLAIN, "readlink": _PLAIN_LINK, "readlinkat": _AT_LINK}
OPENS = {"open": _PLAIN, "creat": _PLAIN, "openat": _AT, "openat2": _AT}
OPEN_FLAGS = {"open": 1, "openat": 2}
CHANGES: dict[str, tuple[PathArgument, ...]] = {
    **dict.fromkeys(("truncate", "chmod", "chown", "utime", "utimes", "setxattr", "removexattr"), (_PLAIN,)),
    **dict.fromkeys(("mkdir", "mknod", "rmdir", "unlink", "lchown", "lsetxattr", "lremovexattr"), (_PLAIN_LINK,)),
    **dict.fromkeys(("mkdirat", "mknodat", "unlinkat"), (_AT_LINK,)),
    **dict.fromkeys(("fchmodat", "futimesat"), (_AT,)),
    **dict.fromkeys(("utimensat", "fchmodat2"), (PathArgument(1, 0, flags=3),)),
    **dict.fromkeys(("renameat", "renameat2"), (_AT_LINK, _SECOND_AT)),
    "fchownat": (PathArgument(1, 0, flags=4),),
    "rename": (_PLAIN_LINK, PathArgument(1, follows=False)),
    "link": (PathArgument(1, follows=False),),
    "linkat": (_SECOND_AT,),
    "symlink": (PathArgument(1, follows=False),),
    "symlinkat": (PathArgument(2, 1, follows=False),),
}


def open_flags(call: Syscall) -> int:
    if call.name == "creat":
        return os.O_WRONLY | os.O_CREAT | os.O_TRUNC
    return (
        call.memory.unpack("Q", call.arguments[2])[0] if call.name == "openat2" else call.integer(OPEN_FLAGS[call.name])
    )


def descriptor_path(tid: int, descriptor: int) -> str:
    """Not absolute for a pipe, a socket and the like."""
    return os.readlink(f"/proc/{tid}/cwd" if descriptor == AT_WORKING_FOLDER else f"/proc/{tid}/fd/{descriptor}")


def absolute(call: Syscall, argument: PathArgument) -> str:
    """With its links and dots as they are. No file system is asked."""
    path, tid = call.text(argument.path) if call.arguments[argument.path] else "", call.thread.tid
    if path in _STREAMS:
        return f"/proc/{tid}/fd/{_STREAMS[path]}"
    if own := _OWN_PROCESS.match(path):
        return f"/proc/{tid}{path[own.end() :]}"
    if path.startswith("/"):
        return path
    folder = descriptor_path(tid, AT_WORKING_FOLDER if argument.folder is None else call.integer(argument.folder))
    return os.path.join(folder, path) if path else folder


def resolved(call: Syscall, argument: PathArgument) -> str:
    """The real path, also of a file that is about to be made."""
    path = absolute(call, argument)
    follows = argument.follows and not (argument.flags is not None and call.arguments[argument.flags] & NO_FOLLOW)
    try:
        descriptor = os.open(path, os.O_PATH | (0 if follows else os.O_NOFOLLOW))
    except OSError:
        return os.path.realpath(path)
    try:
        return os.readlink(f"/proc/self/fd/{descriptor}")
    finally:
        os.close(descriptor)


def is_beneath(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder if folder.endswith("/") else f"{folder}/")
