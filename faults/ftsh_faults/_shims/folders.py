"""The folders that go on PATH: shims, and mirrors of real folders that lack a missing command."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import threading
from functools import cache
from pathlib import Path

from ftsh_faults._errors import FaultError
from ftsh_faults._shims.bashcode import quote
from ftsh_faults._shims.real import distinct, programs_named

# A child forked while a script is open for writing makes that script "busy" until the child execs.
no_forking = threading.Lock()
_OLDEST_BASH = (4, 4)


@cache
def bash() -> str:
    """The system's own if it will do, since one on PATH may be a wrapper."""
    complaint = "there is no bash on PATH"
    for found in distinct(programs_named("bash", ["/bin", "/usr/bin", "/usr/local/bin", *os.get_exec_path()], "/")):
        with no_forking:
            probe = subprocess.run(
                [found, "-p", "-c", 'echo "$BASH_VERSION"'], capture_output=True, env={}, check=False
            )
        version = probe.stdout.decode(errors="replace").strip()
        if tuple(int(number) for number in re.findall(r"\d+", version)[:2]) >= _OLDEST_BASH:
            return found
        complaint = f"{found} is version {version or 'unknown'}"
    raise FaultError(f"shimming a command needs bash 4.4 or newer, and {complaint}")


@cache
def _installed_ftsh() -> str | None:
    return shutil.which("ftsh", path=sysconfig.get_path("scripts"))


def _write_script(path: str, body: str) -> None:
    text = f"#!{bash()} -p\n{body}"
    with no_forking:
        Path(path).write_text(text)
    os.chmod(path, 0o755)
    if not os.access(path, os.X_OK):
        raise FaultError(f"programs cannot run from {os.path.dirname(path)}: set TMPDIR to a folder where they can")


def _find(name: str, folders: list[str], cwd: str) -> str | None:
    return next(programs_named(name, folders, cwd), None)


class Shims:
    """Makes each shim and each mirror when it is first wanted."""

    def __init__(self, private: str) -> None:
        if os.pathsep in private:
            raise FaultError(f"{private} cannot go on PATH: set TMPDIR to a folder without '{os.pathsep}'")
        self._private = private
        self._script = f"{private}/shim"
        self._folder = f"{private}/shims"
        self._tools = f"{private}/tools"
        self._names: set[str] = set()
        self._hidden: set[str] = set()
        self._mirrors: dict[str, str] = {}  # by the real path of the folder
        self._originals: dict[str, str] = {}  # by the path of the mirror
        self._made: set[str] = set()

    @property
    def names(self) -> frozenset[str]:
        return frozenset(self._names)

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def add(self, name: str) -> None:
        if name not in self._names and name not in self._hidden:
            self._link(self._folder, name)
            self._names.add(name)

    def add_all(self, path: str) -> None:
        for folder in dict.fromkeys(os.path.realpath(folder) for folder in self._outside(path) if folder):
            with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
                for entry in os.scandir(folder):
                    if entry.name not in self._names and os.access(entry, os.X_OK) and not entry.is_dir():
                        self.add(entry.name)

    def for_handing_over(self, name: str) -> str:
        """A shim for a call that ftsh or the tracer has seen. One that is made for this is on no PATH."""
        if name in self._names:
            return f"{self._folder}/{name}"
        with contextlib.suppress(FileExistsError):
            self._link(f"{self._private}/off-path", name)
        return f"{self._private}/off-path/{name}"

    def hide(self, name: str, leave_unrunnable: bool) -> None:
        """Make it vanish from every lookup. A link stays in its place, whose access time shows if one was made."""
        self._hidden.add(name)
        self._names.discard(name)
        for folder in (self._make(self._folder), *self._mirrors.values()):
            Path(folder, name).unlink(missing_ok=True)
        Path(self._private, "unrunnable").touch()
        os.symlink("../unrunnable" if leave_unrunnable else "../absent", f"{self._folder}/{name}")
        os.utime(f"{self._folder}/{name}", (0, 0), follow_symlinks=False)

    def was_looked_up(self, name: str) -> bool | None:
        """Whether any program has looked for a hidden command, or None if this file system does not tell."""
        if name not in self._hidden:
            return False
        if os.statvfs(self._folder).f_flag & getattr(os, "ST_NOATIME", 0):
            return None
        return os.lstat(f"{self._folder}/{name}").st_atime > 0

    def path_for(self, path: str, traced: bool = False) -> str:
        """`path` as the programs under test must see it. A tracer needs no shims on it."""
        folders = self._outside(path)
        found, installed = _find("ftsh", folders, "/"), _installed_ftsh()
        if installed and not found:  # the virtual environment was not activated
            folders.append(os.path.dirname(installed))
        elif not installed or found != installed:
            folders.insert(0, self._ftsh_folder())
        return os.pathsep.join(folders if traced else [self._folder, *map(self._without_hidden, folders)])

    def behind(self, path: str) -> str:
        """Where a call goes that no fault hits. What precedes the shims may be another testbed's."""
        folders = path.split(os.pathsep)
        if self._folder in folders:
            folders = folders[folders.index(self._folder) + 1 :]
        return os.pathsep.join(folder for folder in folders if folder != self._folder)

    def original(self, path: str) -> str:
        return os.pathsep.join(self._outside(path))

    def without(self, path: str) -> str:
        return os.pathsep.join(folder for folder in path.split(os.pathsep) if folder != self._folder)

    def real(self, name: str, path: str, cwd: str) -> str | None:
        return os.path.join(cwd, name) if "/" in name else _find(name, path.split(os.pathsep), cwd)

    def _outside(self, path: str) -> list[str]:
        folders = [self._originals.get(folder, folder) for folder in path.split(os.pathsep)]
        return [folder for folder in folders if folder not in (self._folder, self._tools)]

    def _make(self, folder: str) -> str:
        if folder not in self._made:
            os.mkdir(folder)
            self._made.add(folder)
        return folder

    def _link(self, folder: str, name: str) -> None:
        if self._script not in self._made:
            body = Path(__file__).with_name("shim.bash").read_text()
            _write_script(self._script, f"__ftsh_channel={quote(self._private + '/channel')}\n{body}")
            self._made.add(self._script)
        os.link(self._script, f"{self._make(folder)}/{name}")

    def _ftsh_folder(self) -> str:
        if self._tools not in self._made:
            launcher = f"{self._make(self._tools)}/ftsh"
            if installed := _installed_ftsh():
                os.symlink(installed, launcher)
            else:
                _write_script(launcher, f'exec {quote(sys.executable)} -P -m ftsh "$@"\n')
        return self._tools

    def _without_hidden(self, folder: str) -> str:
        if not (os.path.isabs(folder) and any(os.path.lexists(f"{folder}/{name}") for name in self._hidden)):
            return folder
        real = Path(folder).resolve()
        if str(real) not in self._mirrors:
            # Its neighbours come too, because programs look for ../lib or ../pyvenv.cfg.
            mirror = Path(self._private, f"mirror{len(self._mirrors)}", real.name)
            mirror.mkdir(parents=True)
            for source, copy, absent in ((real, mirror, self._hidden), (real.parent, mirror.parent, {real.name})):
                with contextlib.suppress(PermissionError):
                    for name in set(os.listdir(source)) - absent:
                        os.symlink(f"{source}/{name}", f"{copy}/{name}")
            self._mirrors[str(real)] = str(mirror)
            self._originals[str(mirror)] = folder
        return self._mirrors[str(real)]
