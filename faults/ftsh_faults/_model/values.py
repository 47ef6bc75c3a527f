"""Readers for option values, which come as text from directives and as objects from Python.

Each raises ValueError with what it wanted.
"""

import math
import os
import re
import signal
from collections.abc import Callable, Iterable

from ftsh._internal import to_text

_NOT_FATAL = ("SIGCHLD", "SIGCONT", "SIGSTOP", "SIGTSTP", "SIGTTIN", "SIGTTOU", "SIGURG", "SIGWINCH")


def whole(least: float = 0, most: float = math.inf) -> Callable[[object], int]:
    def read(value: object) -> int:
        if not re.fullmatch(r"-?[0-9]{1,30}", str(value)) or not least <= int(str(value)) <= most:
            bounds = f" from {least} to {most}" if most < math.inf else f", {least} or more" if least >= 0 else ""
            raise ValueError(f"a whole number{bounds}")
        return int(str(value))

    return read


status = whole(0, 255)
seed = whole(-math.inf)


def _number(value: object, most: float, wanted: str) -> float:
    try:
        number = float(str(value))
    except ValueError:
        raise ValueError(wanted) from None
    if not 0 <= number <= most:
        raise ValueError(wanted)
    return number


def seconds(value: object) -> float:
    return _number(value, 1e12, "a number of seconds, 0 or more")


def probability(value: object) -> float:
    return _number(value, 1, "a number from 0 to 1")


def text(value: object) -> str:
    if not isinstance(value, str | bytes):
        raise ValueError("text")
    return value if isinstance(value, str) else to_text(value)


def code(value: object) -> object:
    if not (callable(value) or isinstance(value, str)):
        raise ValueError("shell code or a function")
    return value


def path(value: object) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError("a path")
    return os.fsdecode(value)


def switch(value: object) -> bool:
    if str(value).lower() not in ("yes", "true", "1", "no", "false", "0"):
        raise ValueError("yes or no")
    return str(value).lower() in ("yes", "true", "1")


def choice(*choices: str) -> Callable[[object], str]:
    def read(value: object) -> str:
        if value not in choices:
            raise ValueError(" or ".join(choices))
        return str(value)

    return read


def call_numbers(value: object) -> frozenset[int]:
    parts = value if isinstance(value, Iterable) and not isinstance(value, str) else str(value).split(",")
    try:
        if numbers := frozenset(whole(1)(str(part).strip()) for part in parts):
            return numbers
    except ValueError:
        pass
    raise ValueError("call numbers from 1, such as 2,4")


def count_or_all(value: object) -> float:
    try:
        return math.inf if value == "all" else whole(0)(value)
    except ValueError:
        raise ValueError("a whole number or all") from None


def any_signal(value: object) -> signal.Signals:
    name = str(value).upper()
    try:
        return signal.Signals(int(name)) if name.isdigit() else signal.Signals["SIG" + name.removeprefix("SIG")]
    except (KeyError, ValueError):
        raise ValueError("a signal such as TERM or KILL") from None


def fatal_signal(value: object) -> signal.Signals:
    if (number := any_signal(value)).name in _NOT_FATAL:
        raise ValueError("a signal that ends a process, such as SEGV")
    return number
