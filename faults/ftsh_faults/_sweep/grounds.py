"""Where a sweep's runs take place: a fresh sandbox each, or else a fresh copy of the folder."""

import os
from typing import Any, Protocol

import ftsh_faults._sandbox.scratch as scratch_folders
from ftsh._internal import WarmProcess
from ftsh_faults._sandbox.build import HOME, Blueprint
from ftsh_faults._sandbox.changes import changed_files
from ftsh_faults._sandbox.copies import Original
from ftsh_faults._sandbox.sandbox import Sandbox, needed_paths
from ftsh_faults._sandbox.workshop import Workshop
from ftsh_faults._sweep.options import SweepOptions
from ftsh_faults._sweep.snapshot import Change, Entry, read_entry, snapshot
from ftsh_faults._trace.paths import is_beneath

TEMPORARY = ("/tmp/", "/var/tmp/", "/dev/shm/")


class Ground(Protocol):
    """Files are named relative to the folder, by `~/`, or else by their real paths."""

    folder: str  # as the run sees it

    def renew(self) -> tuple[dict[str, str], dict[str, Any]]:
        """Throw away what earlier runs did. Gives the changes to the environment, and fields for a Run."""

    def changes(self) -> dict[str, Change]: ...

    def name(self, path: str) -> str: ...

    def readable(self, path: str) -> str: ...

    def close(self) -> None: ...


class SandboxGround:
    """The next sandbox is built while this one is in use."""

    def __init__(self, options: SweepOptions, private: str, warm: WarmProcess, traced: bool) -> None:
        self.folder = os.path.realpath(options.directory)
        self._options = options
        self._warm = warm
        texts = [*map(os.path.abspath, options.argv), *options.argv, *options.environment.values(), options.check or ""]
        texts += [text for stub in options.stubs for text in stub.paths]
        self._blueprint = Blueprint(
            private,
            as_root=options.as_root,
            files=tuple(map(os.path.abspath, options.files)),
            needed=needed_paths(self.folder, texts),
            writable=tuple(map(os.path.realpath, options.allow_write)),
            network=options.allow_network,
            traced=traced,
        )
        self._originals: dict[str, Entry] = {}
        self._workshop = Workshop(warm, self._blueprint)
        self._present = self._next = Sandbox(warm, self._blueprint, self._workshop)

    def prove(self) -> None:
        """Wait for the first sandbox. Raises SandboxUnavailable."""
        try:
            self._next.entry()
        except BaseException:
            self.close()
            raise

    def renew(self) -> tuple[dict[str, str], dict[str, Any]]:
        if self._present is not self._next:
            self._present.close()
        self._present, self._next = self._next, Sandbox(self._warm, self._blueprint, self._workshop)
        return self._present.environment(self._options.environment, self._options.keep_home), {"sandbox": self._present}

    def changes(self) -> dict[str, Change]:
        private, found = self._blueprint.private, {}
        for path, old, new in changed_files(self._present.layers):
            if old and path not in self._originals:
                self._originals[path] = read_entry(old, private)
            is_rewritten = not (old and new) or os.lstat(old).st_mtime_ns != os.lstat(new).st_mtime_ns
            after = read_entry(new, private) if new else None
            change = Change(self._originals[path] if old else None, after, is_rewritten)
            if not (change.after and change.after.kind == "folder" and change.before == change.after):
                found[self.name(path)] = change
        return found

    def readable(self, path: str) -> str:
        """A script is shown as it was before the run, if it was there."""
        return path if os.path.exists(path) and not self._blueprint.files else str(self._present.path(path))

    def close(self) -> None:
        self._present.close()
        self._next.close()
        self._workshop.close()

    def name(self, path: str) -> str:
        return _named(path, {self.folder: "", HOME: "~/"})


def _named(path: str, prefixes: dict[str, str]) -> str:
    for folder, prefix in prefixes.items():
        if folder != "/" and is_beneath(path, folder):
            return prefix + (path[len(folder) + 1 :] or ".")
    return path


class CopyGround:
    """Confined by Landlock, unless the user has said otherwise."""

    def __init__(self, options: SweepOptions, private: str) -> None:
        self._options = options
        self._original = Original(options.directory, options.max_size)
        self._private = private
        self._scratch = f"{private}/scratch"
        self.folder = f"{self._scratch}/work/{os.path.basename(self._original.path) or 'root'}"
        self._before: dict[str, tuple[Entry, int]] | None = None
        self._prefixes = {self.folder: "", f"{self._scratch}/home": "~/", f"{self._scratch}/tmp": "/tmp/"}

    def renew(self) -> tuple[dict[str, str], dict[str, Any]]:
        options = self._options
        scratch_folders.remove(self._scratch)
        os.makedirs(os.path.dirname(self.folder))
        self._original.copy_to(self.folder)
        if self._before is None:
            self._before = snapshot(self.folder, "", self._private)
        allowed = tuple(os.path.realpath(path) for path in options.allow_write)
        confinement, environment = scratch_folders.furnish(self._scratch, self.folder, allowed, options.allow_network)
        if options.keep_home:
            del environment["HOME"]
        return environment, {"confinement": None if options.unconfined else confinement}

    def changes(self) -> dict[str, Change]:
        before = self._before or {}
        after: dict[str, tuple[Entry, int]] = {}
        for folder, prefix in self._prefixes.items():
            after |= snapshot(folder, prefix, self._private)
        found = {}
        for name in dict.fromkeys([*before, *after]):
            (old, old_time), (new, new_time) = (files.get(name, (None, 0)) for files in (before, after))
            if old != new or (new and new.kind.endswith("file") and old_time != new_time):
                found[name] = Change(old, new, old_time != new_time)
        return found

    def name(self, path: str) -> str:
        return _named(path, self._prefixes)

    def readable(self, path: str) -> str:
        return self._original.path + path[len(self.folder) :] if is_beneath(path, self.folder) else path

    def close(self) -> None:
        """The copy goes with the private folder."""
