"""The environment as this process received it, without what Python adds."""

import os
import sys

from ftsh._process.hosts import choose_host

_COERCED_LOCALES = (b"C.UTF-8", b"C.utf8", b"UTF-8")


def inherited_environment() -> dict[bytes, bytes]:
    """Under the C locale, Python sets LC_CTYPE for itself and switches to its UTF-8 mode."""
    environment = dict(os.environb)
    environment.pop(b"", None)  # it could not be passed on
    if sys.flags.utf8_mode and environment.get(b"LC_CTYPE") in _COERCED_LOCALES:
        del environment[b"LC_CTYPE"]
        for entry in choose_host(portable=False).initial_environment(os.getpid()):
            if entry.startswith(b"LC_CTYPE="):
                environment[b"LC_CTYPE"] = entry.partition(b"=")[2]
    return environment
