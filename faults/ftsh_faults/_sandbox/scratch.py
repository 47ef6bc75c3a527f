"""Temporary folders, which a script under test may have left in any state."""

import contextlib
import os
import shutil
import tempfile

from ftsh_faults._sandbox.landlock import Confinement


def make_private(prefix: str = "ftsh-") -> str:
    return os.path.realpath(tempfile.mkdtemp(prefix=prefix))


def remove(folder: str) -> None:
    if os.path.islink(folder):  # the script's doing, and not to be followed
        os.unlink(folder)
        return
    try:
        shutil.rmtree(folder)
    except OSError:
        with contextlib.suppress(OSError):
            os.chmod(folder, 0o700)
        for parent, names, _ in os.walk(folder):
            for path in (os.path.join(parent, name) for name in names):
                if not os.path.islink(path):
                    with contextlib.suppress(OSError):
                        os.chmod(path, 0o700)
        shutil.rmtree(folder, ignore_errors=True)


def furnish(scratch: str, work: str, elsewhere: tuple[str, ...], network: bool) -> tuple[Confinement, dict[str, str]]:
    """Give a run in `work`, which lies in `scratch`, a home and a temporary folder of its own."""
    environment = {"HOME": f"{scratch}/home", "TMPDIR": f"{scratch}/tmp"}
    for folder in environment.values():
        os.mkdir(folder)
    return Confinement(scratch, (work, *environment.values()), elsewhere, network), environment
