"""A FUSE mount that takes requests and stops answering them, which leaves their callers unkillable.

dead_mount.py MOUNT FLAG: it is dead while the file FLAG exists, and ends with its standard input.
"""

import os
import sys
import threading

import mfusepy

from ftsh_faults._fuse.mount import unmount
from ftsh_faults._fuse.passthrough import Passthrough

mount, flag = sys.argv[1:]


def visit(operation, path, writes):
    if os.path.exists(flag):
        with open(flag, "a") as file:
            print(operation, path, file=file)
        threading.Event().wait()


def unmount_at_the_end():
    print("mounted", flush=True)
    sys.stdin.read()
    unmount("fusermount3", mount)
    os._exit(0)


class Operations(Passthrough):
    def flush(self, path, handle):
        visit("flush", path, False)


operations = Operations(mount, visit, threading.Thread(target=unmount_at_the_end).start)
uncached = {"attr_timeout": 0, "entry_timeout": 0, "negative_timeout": 0}
mfusepy.FUSE(operations, mount, foreground=True, allow_other=os.geteuid() == 0, **uncached)
