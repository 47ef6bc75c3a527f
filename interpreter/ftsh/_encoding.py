"""Recognising text that was saved as UTF-16 or UTF-32."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[:2].count(0) == 1:  # UTF-16 without a mark still starts with ASCII, if it is a script or JSON
        if re.match(rb"(?:[\t-~]\0){3}", data):
            return "utf-16-le"
        if re.match(rb"(?:\0[\t-~]){3}", data):
            return "utf-16-be"
    return None


def as_plain_utf8(data: bytes) -> bytes:
    """Without a byte-order mark. Half a character at the end, as a cut-off file has it, is dropped."""
    if encoding := wide_encoding(data):
        data = codecs.getincrementaldecoder(encoding)("replace").decode(data).encode()
    return data.removeprefix(codecs.BOM_UTF8)
