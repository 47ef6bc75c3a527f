"""Choosing the host that suits this machine."""

import os

from ftsh._process.host import Host


def choose_host(portable: bool) -> Host:
    if not portable and os.path.exists(f"/proc/self/task/{os.getpid()}/children"):
        from ftsh._process.linux import Linux

        return Linux()
    from ftsh._process.posix import Posix

    return Posix()
