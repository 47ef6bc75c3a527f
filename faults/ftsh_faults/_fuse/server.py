"""The process behind a sick mount."""

import os
import sys
import threading

from ftsh_faults._fuse.mount import READY, unmount


def main() -> None:
    folder, private, exempt_thread, fusermount = sys.argv[1:]
    try:
        import mfusepy

        from ftsh_faults._fuse.passthrough import Passthrough
        from ftsh_faults._fuse.sickness import Sickness
    except OSError as error:
        sys.exit(f"libfuse3 cannot be loaded: {error}")

    def unmount_at_the_end() -> None:
        sys.stdin.buffer.read()
        unmount(fusermount, folder)
        os._exit(0)  # which fails every request that still hangs

    def on_mounted() -> None:
        threading.Thread(target=unmount_at_the_end, daemon=True).start()
        try:  # noqa: SIM105
            os.write(1, READY)
        except BrokenPipeError:
            pass

    os.umask(0)
    operations = Passthrough(folder, Sickness(folder, private, int(exempt_thread)).visit, on_mounted)
    # Nothing is cached, or the kernel would answer for a server that is meant to be sick.
    uncached = dict.fromkeys(("attr_timeout", "entry_timeout", "negative_timeout"), 0)
    # Each hung request keeps a thread. Only from 3.12 has libfuse a limit on them, and the option to raise it.
    threads = {"max_threads": 1000} if (mfusepy.fuse_version_major, mfusepy.fuse_version_minor) >= (3, 12) else {}
    try:
        mfusepy.FUSE(operations, folder, foreground=True, fsname="ftsh-nfs", use_ino=True, **threads, **uncached)
    except RuntimeError:
        sys.exit("libfuse3 refused the mount")
    os._exit(0)
