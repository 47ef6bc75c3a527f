"""A branch's variables, and the environment that its commands get."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from ftsh._process.streams import Stream
from ftsh._runtime.flow import Failure, shown


class Capture:
    """A value in an unlinked file. Branches share it, so only its owner may append to it in place."""

    __slots__ = ("owner", "read", "stream")

    def __init__(self, stream: Stream, read: Callable[[Stream], bytes], owner: object) -> None:
        self.stream = stream
        self.read = read
        self.owner = owner

    def __del__(self) -> None:
        self.stream.close()


# An integer stands for its decimal text, and spares a loop from converting it back and forth.
Value: TypeAlias = bytes | int | Capture


def as_bytes(value: Value) -> bytes:
    if isinstance(value, bytes):
        return value
    if isinstance(value, int):
        return b"%d" % value
    try:
        data = value.read(value.stream).rstrip(b"\r\n")
    except MemoryError:
        raise Failure("a captured value is too large to be a word; read it with -<") from None
    if b"\0" in data:
        raise Failure(f"a word cannot hold a NUL byte, as in {shown(data[:20])}; read the value with -<")
    return data


class Variables:
    __slots__ = ("_environment", "exported", "identity", "values")

    def __init__(self, values: Mapping[bytes, Value], exported: frozenset[bytes]) -> None:
        self.values: dict[bytes, Value] = dict(values)
        self.exported = exported
        self.identity = object()
        self._environment: dict[bytes, bytes] | None = None

    def copy(self) -> "Variables":
        copy = Variables(self.values, self.exported)
        copy._environment = self._environment
        return copy

    def set(self, name: bytes, value: Value | None) -> None:
        if value is None:
            self.values.pop(name, None)
        else:
            self.values[name] = value
        if name in self.exported:
            self._environment = None

    def text(self, name: bytes) -> bytes | None:
        value = self.values.get(name)
        return None if value is None else as_bytes(value)

    def export(self, name: bytes) -> None:
        if name not in self.exported:
            self.exported |= {name}
            self._environment = None

    def environment(self) -> dict[bytes, bytes]:
        if self._environment is None:
            exported = self.exported
            self._environment = {name: as_bytes(value) for name, value in self.values.items() if name in exported}
        return self._environment
