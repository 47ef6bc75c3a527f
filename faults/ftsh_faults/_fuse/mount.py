"""Mounting and unmounting, from the testbed's side."""

import contextlib
import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator

from ftsh._internal import python_command
from ftsh_faults._errors import FaultError, FuseUnavailable
from ftsh_faults._shims.folders import no_forking

READY = b"mounted\n"
_LACKING = (
    r"libfuse3 cannot be loaded|/dev/fuse|device not found|mount failed: (Operation not permitted|Permission denied)"
)
_SYSTEM_PATH = "/usr/bin:/bin:/usr/local/bin"


@contextlib.contextmanager
def mounted(folder: str, private: str, exempt_thread: int) -> Iterator[None]:
    """The server unmounts when its standard input closes, so also if this process is killed."""
    if not os.path.isdir(folder):
        raise FaultError(f"backend=fuse needs an existing folder, and {folder} is none")
    if not importlib.util.find_spec("mfusepy"):
        raise FuseUnavailable("backend=fuse needs mfusepy: pip install 'pytest-ftsh[fuse]'")
    if not (fusermount := shutil.which("fusermount3", path=_SYSTEM_PATH) or shutil.which("fusermount3")):
        raise FuseUnavailable("backend=fuse needs fusermount3, from the system's fuse3 package")
    command = python_command("ftsh_faults._fuse.server", folder, private, str(exempt_thread), fusermount)
    with tempfile.TemporaryFile() as errors:
        with no_forking:
            server = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                cwd="/",
                env={**os.environ, "PATH": _SYSTEM_PATH, "FUSE_LIBRARY_NAME": "fuse3"},
                start_new_session=True,
            )
        try:
            with server:
                assert server.stdout
                if server.stdout.readline() != READY:
                    errors.seek(0)
                    raise _refusal(folder, errors.read().decode(errors="replace"))
                yield
        finally:
            if server.wait() < 0:
                unmount(fusermount, folder)


def _refusal(folder: str, complaint: str) -> Exception:
    """Only a machine that lacks FUSE excuses a test. Any other trouble must fail it."""
    lines = complaint.strip().splitlines() or ["its server ended without a word"]
    reason = lines[-1] if lines[0].startswith("Traceback") else lines[0]
    is_lacking = re.search(_LACKING, complaint) or not os.access("/dev/fuse", os.R_OK | os.W_OK)
    return (FuseUnavailable if is_lacking else FaultError)(f"cannot make a FUSE mount on {folder}: {reason}")


def unmount(fusermount: str, folder: str) -> None:
    subprocess.run([fusermount, "-u", "-z", "-q", "--", folder], check=False)
