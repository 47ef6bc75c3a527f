"""Errors as the system itself would raise them."""

import os


def os_error(code: int) -> OSError:
    return OSError(code, os.strerror(code))
