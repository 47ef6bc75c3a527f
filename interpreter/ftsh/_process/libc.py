"""The C library, for the few calls that Python lacks or would restart."""

import ctypes
import os

libc = ctypes.CDLL(None, use_errno=True)
libc.write.argtypes = (ctypes.c_int, ctypes.c_char_p, ctypes.c_size_t)
libc.write.restype = ctypes.c_ssize_t

last_errno = ctypes.get_errno

_SET_PARENT_DEATH_SIGNAL, _SET_NAME, _GET_CHILD_SUBREAPER = 1, 15, 37
_ALL_CHILDREN = 0x40000000


def die_with_parent(number: int) -> None:
    """Get this signal when the parent ends. Zero undoes that. Linux only."""
    libc.prctl(_SET_PARENT_DEATH_SIGNAL, int(number), 0, 0, 0)


def may_have_descendants() -> bool:
    """Only a subreaper can be sure that it has none. Those that have ended and are not reaped count too."""
    is_subreaper = ctypes.c_int()
    if not hasattr(libc, "prctl") or libc.prctl(_GET_CHILD_SUBREAPER, ctypes.byref(is_subreaper)) or not is_subreaper:
        return True
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT | _ALL_CHILDREN)
    except ChildProcessError:
        return False
    return True


def set_process_name(name: str) -> None:
    libc.prctl(_SET_NAME, name.encode(), 0, 0, 0)
