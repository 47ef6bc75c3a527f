"""Faults as they are declared."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import ftsh_faults._model.values as values
from ftsh._internal import printable
from ftsh_faults._errors import FaultError, unknown
from ftsh_faults._model.kind import FaultKind
from ftsh_faults._model.kinds import DISK_KINDS, MOUNT_KINDS, NET_KINDS
from ftsh_faults._model.options import SELECTORS, Option, read_options
from ftsh_faults._model.registry import Registry
from ftsh_faults._model.selection import Selectors
from ftsh_faults._model.words import join_words, key_values

__tracebackhide__ = True

_BACKEND = {"backend": Option(values.choice("default", "fuse"), "default")}
_LONGEST_NAME = 255


@dataclass(frozen=True, eq=False)
class Fault:
    target: str  # a command's name, or the folder of a sick mount
    kind: FaultKind
    options: Mapping[str, Any]
    selectors: Selectors
    words: tuple[str, ...]  # as in a directive
    backend: str | None = None  # None for a command; "default" or "fuse" for nfs; or "disk" or "net"

    @property
    def has_folder(self) -> bool:
        return self.backend not in (None, "net")

    @property
    def needs_tracer(self) -> bool:
        is_traced_kind = self.kind.name in ("interrupt", "disk-full") or self.target == ">"
        return self.backend in ("disk", "net") or (not self.backend and is_traced_kind)

    @property
    def awaits_writes(self) -> bool:
        """Whether it strikes only once its call has written some bytes."""
        return self.kind.name in ("interrupt", "disk-full") and self.options.get("bytes") is not None

    @property
    def stage(self) -> str:
        """Which operations of a sick folder it minds."""
        return {"full": "data", "readonly": "change"}.get(self.kind.name, "any")

    def __str__(self) -> str:
        return printable(join_words(self.words))


def command_name(name: str) -> str:
    if not isinstance(name, str):
        raise FaultError(f"a command's name is text, not {name!r}")
    if "/" in name or "\0" in name or name in ("", ".", "..") or len(name) > _LONGEST_NAME:
        raise FaultError(f"{name!r} is not a command's name: give the name alone, without a folder")
    return name


def _declare(target: str, kind: FaultKind, given: Mapping[str, object], is_mount: bool) -> Fault:
    options = read_options(kind.name, {**kind.options, **SELECTORS, **(_BACKEND if is_mount else {})}, given)
    selectors = Selectors(**{name: options.pop(name) for name in SELECTORS})
    backend = options.pop("backend") if is_mount else None
    if backend == "fuse" and selectors.args is not None:
        raise FaultError("args= cannot work with backend=fuse, which sees system calls and not commands")
    words = (target, kind.name, *(f"{name}={value}" for name, value in given.items() if value is not None))
    return Fault(target, kind, options, selectors, words, backend)


def command_fault(registry: Registry, command: str, kind: str, given: Mapping[str, object]) -> Fault:
    return _declare(command_name(command), registry.find(kind), given, is_mount=False)


def mount_fault(path: str, kind: str, given: Mapping[str, object]) -> Fault:
    if kind not in MOUNT_KINDS:
        raise unknown("kind of nfs fault", kind, MOUNT_KINDS)
    return _declare(_folder_name(path), MOUNT_KINDS[kind], given, is_mount=True)


def disk_fault(path: str, kind: str, given: Mapping[str, object]) -> Fault:
    if kind not in DISK_KINDS:
        raise unknown("kind of disk fault", kind, DISK_KINDS)
    return replace(_declare(_folder_name(path), DISK_KINDS[kind], given, is_mount=False), backend="disk")


def net_fault(kind: str, given: Mapping[str, object]) -> Fault:
    if kind not in NET_KINDS:
        raise unknown("kind of net fault", kind, NET_KINDS)
    return replace(_declare("net", NET_KINDS[kind], given, is_mount=False), backend="net")


def _folder_name(path: str) -> str:
    if not path or "\0" in path:
        raise FaultError(f"{path!r} is not a folder's name")
    return path


def parse_fault(registry: Registry, words: Sequence[str]) -> Fault:
    if len(words) < 2:
        raise FaultError("a fault is CMD KIND [option=value...], such as: curl fail times=2")
    return command_fault(registry, words[0], words[1], key_values(words[2:]))


def parse_mount_fault(words: Sequence[str]) -> Fault:
    if len(words) < 2:
        raise FaultError("a sick mount is PATH KIND [option=value...], such as: data slow seconds=5")
    return mount_fault(words[0], words[1], key_values(words[2:]))


def parse_disk_fault(words: Sequence[str]) -> Fault:
    if len(words) < 2:
        raise FaultError("a sick disk is PATH KIND [option=value...], such as: backups full bytes=100")
    return disk_fault(words[0], words[1], key_values(words[2:]))


def parse_net_fault(words: Sequence[str]) -> Fault:
    if not words:
        raise FaultError("a network fault is KIND [option=value...], such as: refused port=443 times=2")
    return net_fault(words[0], key_values(words[1:]))
