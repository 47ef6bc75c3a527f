"""Reading text as people save it: any line ends, a byte-order mark, UTF-16, or bytes that are no UTF-8."""

from typing import BinaryIO

from ftsh._encoding import wide_encoding
from ftsh._syntax.errors import ScriptError

MAX_BYTES = 16 * 1024 * 1024
MAX_LINES = 500_000

# How `quote` spells a carriage return, so that it is told from a line end even in a file without LF.
QUOTED_RETURN = "''\"\r\"''"


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def to_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def read_limited(file: BinaryIO) -> bytes:
    """Just enough to see that a file is too large, so that /dev/zero is refused like any other."""
    return file.read(MAX_BYTES + 1)


def read_source(path: str) -> str:
    with open(path, "rb") as file:
        return decode(read_limited(file), path)


def decode(data: bytes, name: str) -> str:
    encoding = wide_encoding(data)
    if not encoding and b"\0" in data:
        text = to_text(data[: data.index(b"\0")])
        line_ends = "\n" * text.count("\n")
        raise ScriptError(name, line_ends, len(line_ends), "this is a binary file: it holds a NUL byte")
    if len(data) > MAX_BYTES:
        raise ScriptError(name, "", 0, f"the file is too large: the limit is {MAX_BYTES >> 20} MiB")
    try:
        text = data.decode(encoding) if encoding else to_text(data)
    except UnicodeDecodeError as error:
        what = f"this is a binary file, or damaged {error.encoding.upper()} (at byte {error.start})"
        raise ScriptError(name, "", 0, what) from None
    if "\0" in text:
        raise ScriptError(name, "", 0, "this is a binary file: it holds a NUL character")
    text = _with_plain_line_ends(text.removeprefix("\ufeff"))
    if text.count("\n") > MAX_LINES:
        raise ScriptError(name, "", 0, f"the file is too long: the limit is {MAX_LINES:,} lines")
    return text


def _with_plain_line_ends(text: str) -> str:
    if "\n" in text:
        return text.replace("\r\n", "\n")
    return QUOTED_RETURN.join(part.replace("\r", "\n") for part in text.split(QUOTED_RETURN))
