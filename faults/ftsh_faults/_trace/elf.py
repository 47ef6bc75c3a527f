"""The little that the tracer reads of a program's file: its dynamic symbols."""

import os
import struct
from functools import lru_cache

_DYNAMIC_SYMBOLS = 11
_SYMBOL = "IBBHQQ"


def _tables(path: str, wants_symbols: bool) -> tuple[bytes, bytes, int]:
    """The names, the symbols and the entry point. All are empty unless it is a dynamic 64-bit program."""
    with open(path, "rb", buffering=0) as file:
        if (header := file.read(64)).startswith(b"\x7fELF\x02") and len(header) == 64:
            (entry, _, start), (size, count) = (
                struct.unpack_from("QQQ", header, 24),
                struct.unpack_from("HH", header, 58),
            )
            table = os.pread(file.fileno(), size * count, start)
            sections = (
                [struct.unpack_from("IIQQQQI", table, at) for at in range(0, len(table) - size + 1, size or 1)]
                if size
                else []
            )
            for _, kind, _, _, offset, length, link in sections:
                if kind == _DYNAMIC_SYMBOLS and link < len(sections):
                    names = os.pread(file.fileno(), sections[link][5], sections[link][4])
                    return names, os.pread(file.fileno(), length * wants_symbols, offset), entry
    return b"", b"", 0


def _version(path: str) -> tuple[int, ...]:
    """A tracer may serve many runs, and a program may be replaced between them."""
    status = os.stat(path)
    return status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns


def mentions_symbol(path: str, name: str) -> bool:
    return _mentions_symbol(path, name, _version(path))


def symbol_offsets(path: str, wanted: tuple[str, ...]) -> tuple[int, ...] | None:
    """How far each lies from the entry point, if the program exports them all."""
    return _symbol_offsets(path, wanted, _version(path))


@lru_cache(1024)
def _mentions_symbol(path: str, name: str, version: tuple[int, ...]) -> bool:
    return b"\0%s\0" % name.encode() in _tables(path, wants_symbols=False)[0]


@lru_cache(16)
def _symbol_offsets(path: str, wanted: tuple[str, ...], version: tuple[int, ...]) -> tuple[int, ...] | None:
    names, symbols, entry = _tables(path, wants_symbols=True)
    found = {
        names[at : names.find(0, at)].decode(errors="replace"): value
        for at, *_, value, _ in struct.iter_unpack(_SYMBOL, symbols)
        if value
    }
    return tuple(found[name] - entry for name in wanted) if found.keys() >= set(wanted) else None
