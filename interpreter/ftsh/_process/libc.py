"""The C library, for the few calls that Python lacks or would restart."""

import ctypes

libc = ctypes.CDLL(None, use_errno=True)
libc.write.argtypes = (ctypes.c_int, ctypes.c_char_p, ctypes.c_size_t)
libc.write.restype = ctypes.c_ssize_t

last_errno = ctypes.get_errno

_SET_PARENT_DEATH_SIGNAL, _SET_NAME = 1, 15


def die_with_parent(number: int) -> None:
    """Get this signal when the parent ends. Zero undoes that. Linux only."""
    libc.prctl(_SET_PARENT_DEATH_SIGNAL, int(number), 0, 0, 0)


def set_process_name(name: str) -> None:
    libc.prctl(_SET_NAME, name.encode(), 0, 0, 0)
