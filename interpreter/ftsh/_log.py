"""The two forms of the log: text for people, and JSON Lines that can be read back."""

import json
import os
import time
from typing import Any

from ftsh._events import Event, printable

JSON_FORMAT = 1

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
    events = []
    with open(path, "rb") as file:
        for number, line in enumerate(file, 1):
            try:
                event = _event(line.removeprefix(b"\xef\xbb\xbf").strip(), is_last=not line.endswith(b"\n"))
            except (ValueError, TypeError, KeyError, RecursionError) as error:
                raise ValueError(
                    f"{os.fspath(path)}:{number}: not an event of a log written with --log-format json ({error})"
                ) from None
            if event:
                events.append(event)
    return events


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
    return Event(**fields)
