"""The Fault Tolerant Shell, a language by Douglas Thain and Miron Livny."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ftsh._api.coshell import Coshell
    from ftsh._api.result import Result, ScriptTimeout
    from ftsh._api.run import run
    from ftsh._api.warm import CoshellError, Job, QueueFull
    from ftsh._events import Event
    from ftsh._log import read_log
    from ftsh._syntax.printer import quote

__version__ = "0.1.0"
__all__ = [
    "Coshell",
    "CoshellError",
    "Event",
    "Job",
    "QueueFull",
    "Result",
    "ScriptTimeout",
    "quote",
    "read_log",
    "run",
]

_HOMES = ("_events", "_log", "_syntax.printer", "_api.warm", "_api.coshell", "_api.result", "_api.run")


def __getattr__(name: str) -> object:
    """Load the API on first use, so that the `ftsh` command does not pay for it."""
    from ftsh._lazy import find_export

    return find_export(__name__, name, __all__, _HOMES)
