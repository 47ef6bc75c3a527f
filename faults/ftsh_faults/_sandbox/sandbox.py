"""A throwaway copy of the machine, as the testbed holds it."""

import json
import os
import re
import socket
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path

from ftsh._internal import WarmProcess
from ftsh_faults._errors import FaultError, SandboxUnavailable
from ftsh_faults._sandbox.build import EMPTIED, HOME, Blueprint
from ftsh_faults._sandbox.entry import SandboxEntry
from ftsh_faults._sandbox.layers import Layers, Overlay
from ftsh_faults._sandbox.workshop import Workshop

_MOST_LINKS = 40
_LONGEST_ANSWER = 1 << 20
_ROOTS_PATH = ("/usr/local/sbin", "/usr/sbin", "/sbin")
_has_worked = False


class Sandbox:
    """It lasts for any number of runs. Only descriptors keep it alive, so nothing is left if this process dies."""

    def __init__(self, warm: WarmProcess, blueprint: Blueprint, workshop: Workshop | None = None) -> None:
        """Starts building it, in a workshop of its own if none is given. The first use waits for that."""
        self.blueprint = blueprint
        self._descriptors: list[int] = []
        self._built: tuple[Layers, bool] | None = None
        self._workshop = workshop or Workshop(warm, blueprint)
        self._owns_workshop = workshop is None
        self._answers = self._workshop.order(with_probes=not _has_worked)

    @property
    def layers(self) -> Layers:
        return self._finish()[0]

    def entry(self) -> SandboxEntry:
        layers, knows_everybody = self._finish()
        blueprint = self.blueprint
        return SandboxEntry(
            namespaces=tuple(f"/proc/{os.getpid()}/fd/{descriptor}" for descriptor in self._descriptors[:0:-1]),
            base=f"{blueprint.private}/sandbox",
            overlays=tuple(layers.overlays),
            ids=(0, 0) if blueprint.as_root else (os.geteuid(), os.getegid()),
            knows_everybody=knows_everybody,
            network=blueprint.network,
        )

    def environment(self, base: Mapping[str, str], keep_home: bool = False) -> dict[str, str]:
        """What to change in `base` for a run in here."""
        changes = {"TMPDIR": "/tmp"} | ({} if keep_home else {"HOME": HOME})
        if self.blueprint.as_root:
            folders = base.get("PATH", os.defpath).split(os.pathsep)
            changes |= {
                "USER": "root",
                "LOGNAME": "root",
                "PATH": os.pathsep.join(dict.fromkeys([*folders, *_ROOTS_PATH])),
            }
        return changes

    def path(self, inside: str | os.PathLike[str], follow: bool = True) -> Path:
        """A path by which this process reaches a file of the sandbox. Links are followed as they are inside."""
        reached, pending, links = "", os.path.abspath(inside).split("/")[::-1], 0
        while pending:
            step = _one_step(reached, pending.pop())
            if step and links < _MOST_LINKS and (follow or pending) and os.path.islink(self.layers.merged(step)):
                target, links = os.readlink(self.layers.merged(step)), links + 1
                pending += target.split("/")[::-1]
                step = "" if target.startswith("/") else reached
            reached = step
        return Path(self.layers.merged(reached))

    def close(self) -> None:
        self._answers.close()
        while self._descriptors:
            os.close(self._descriptors.pop())
        if self._owns_workshop:
            self._workshop.close()

    def _finish(self) -> tuple[Layers, bool]:
        global _has_worked
        if not self._built:
            text, self._descriptors, _, _ = socket.recv_fds(self._answers, _LONGEST_ANSWER, 3)
            for descriptor in self._descriptors:
                os.set_inheritable(descriptor, False)
            if self._owns_workshop:
                self._workshop.close()
            answer = json.loads(text or '{"error": "its builder crashed", "step": "mounts"}')
            if answer.get("step") == "files":
                raise FaultError(f"cannot lay the files over /: {answer['error']}")
            if "error" in answer:
                raise SandboxUnavailable(f"the {answer['step']} of a sandbox are refused: {answer['error']}")
            overlays = [Overlay(*fields) for fields in answer["overlays"]]
            self._built = Layers(f"/proc/self/fd/{self._descriptors[0]}", overlays), answer["knows_everybody"]
            _has_worked = True
        return self._built


def _one_step(folder: str, name: str) -> str:
    """The root is the empty text."""
    if name == "..":
        return os.path.dirname(folder).rstrip("/")
    return folder if name in ("", ".") else f"{folder}/{name}"


class SandboxFiles:
    """The files of a test's sandbox: `(sandbox / "/etc/app.conf").read_text()`. They last as long as the testbed."""

    def __init__(self, sandbox: Sandbox) -> None:
        self._sandbox = sandbox

    def __truediv__(self, path: str | os.PathLike[str]) -> Path:
        return self.path(os.path.join("/", path))

    def path(self, path: str | os.PathLike[str]) -> Path:
        """Where the test can read or write what programs inside know by this path."""
        return self._sandbox.path(path)


def needed_paths(folder: str, texts: Iterable[str]) -> tuple[str, ...]:
    """The run's folder, and then whatever in an emptied folder this Python, these texts or the resolver refer to."""
    pattern = rf"(?:{'|'.join(EMPTIED)})/[^\s:;'\"]+"
    named = [path for text in texts for path in (*re.findall(pattern, text), text) if path.startswith(EMPTIED)]
    paths = [sys.prefix, sys.executable, __file__, "/etc/resolv.conf", *sys.path, *named]
    found = {
        form for path in paths if path.startswith("/") for form in (os.path.normpath(path), os.path.realpath(path))
    }
    return os.path.realpath(folder), *sorted(path for path in found if path.startswith(EMPTIED))
