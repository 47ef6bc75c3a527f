"""The C library, for the few calls that Python lacks or would restart."""

import ctypes

libc = ctypes.CDLL(None, use_errno=True)
libc.write.argtypes = (ctypes.c_int, ctypes.c_char_p, ctypes.c_size_t)
libc.write.restype = ctypes.c_ssize_t

last_errno = ctypes.get_errno
