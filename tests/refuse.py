"""`refuse.py ptrace,namespaces,landlock PROGRAM ARG...` runs a program as a strict container would."""

import ctypes
import errno
import os
import struct
import sys

NUMBERS = {"ptrace": [101], "namespaces": [272, 308], "landlock": [444], "pidfd_getfd": [438]}
LOAD_NUMBER, IF_EQUAL, RETURN = 0x20, 0x15, 0x06

program = [(LOAD_NUMBER, 0, 0, 0)]
for name in filter(None, sys.argv[1].split(",")):
    for number in NUMBERS[name]:
        program += [(IF_EQUAL, 0, 1, number), (RETURN, 0, 0, 0x50000 | errno.EPERM)]
program.append((RETURN, 0, 0, 0x7FFF0000))
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *instruction) for instruction in program))
libc = ctypes.CDLL(None)
assert libc.prctl(38, 1, 0, 0, 0) == 0
assert libc.prctl(22, 2, struct.pack("HP", len(program), ctypes.addressof(code)), 0, 0) == 0
os.execvp(sys.argv[2], sys.argv[2:])
