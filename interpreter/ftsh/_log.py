"""The two forms of the log: text for people, and JSON Lines that can be read back."""

import codecs
import json
import os
import time
from typing import Any

from ftsh._encoding import as_plain_utf8
from ftsh._events import Event, printable

JSON_FORMAT = 1
_LONGEST_TIME = 1e15

_NUMBER = (int, float)
_FIELD_TYPES: dict[str, Any] = {
    "kind": str, "time": _NUMBER, "pid": int, "script": str, "line": int, "branch": str, "name": str,
    "text": str, "argv": list, "process": int, "status": int, "signal": int, "attempt": int, "seconds": _NUMBER,
}  # fmt: skip


def text_line(event: Event, decimal: bool = False) -> str:
    when = f"{event.time:.6f}" if decimal else time.ctime(event.time)
    return f"{when} [{event.pid}] {printable(event.script)}:{event.line} {event.message}\n"


def json_line(event: Event) -> str:
    fields = {name: value for name, value in zip(event._fields, event, strict=True) if value is not None}
    return json.dumps({"format": JSON_FORMAT, **fields, "level": event.level, "message": event.message}) + "\n"


def read_log(path: str | os.PathLike[str]) -> list[Event]:
    """The events of a JSON log. A line that a crash cut off is passed over.

    Raises ValueError, with the line, for anything else that is not an event.
    """
    with open(path, "rb") as file:
        data = as_plain_utf8(file.read())
    events = []
    for number, line in enumerate(data.splitlines(keepends=True), 1):
        try:
            events += events_in(line)
        except ValueError as error:
            raise ValueError(
                f"{os.fspath(path)}:{number}: not an event of a log written with --log-format json ({error})"
            ) from None
    return events


def events_in(line: bytes) -> list[Event]:
    """The one event of a line, or none if the line is blank or cut off. Raises ValueError."""
    try:
        event = _event(line.removeprefix(codecs.BOM_UTF8).strip(), is_last=not line.endswith((b"\n", b"\r")))
    except (TypeError, KeyError, RecursionError, OverflowError) as error:
        raise ValueError(str(error)) from None
    return [event] if event else []


def _event(line: bytes, is_last: bool) -> Event | None:
    opening = b'{"format": '
    # A shell that appends after a cut-off line starts its event in the middle of that line.
    line = line[max(line.rfind(opening), 0) :]
    try:
        record = json.loads(line)
    except ValueError:
        if opening.startswith(line[: len(opening)]) or (is_last and line.startswith(b"{")):
            return None
        raise ValueError("it is no JSON") from None
    if record["format"] > JSON_FORMAT:
        raise ValueError(f"format {record['format']} needs a newer pytest-ftsh")
    fields = {name: record[name] for name in _FIELD_TYPES if record.get(name) is not None}
    for name, value in fields.items():
        if not isinstance(value, _FIELD_TYPES[name]):
            raise ValueError(f"'{name}' has the wrong type")
        if name in ("time", "seconds") and not abs(value) <= _LONGEST_TIME:
            raise ValueError(f"'{name}' is {value}, which is no time")
    if not all(isinstance(word, str) for word in fields.get("argv", ())):
        raise ValueError("'argv' has the wrong type")
    event = Event(**fields)
    event.message  # noqa: B018 - fails if a field that its kind needs is absent
    return event
