"""The shell's settings, from flags and FTSH_* variables."""

import getopt
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ftsh._events import format_seconds, printable

_NESTED_SHELL_HEAD_START = 5
_YES = ("1", "yes", "true", "on")


class UsageError(Exception):
    pass


class Settings(NamedTuple):
    log_file: str | None = None
    log_level: int = 10
    log_decimal: bool = False
    log_format: str = "text"
    kill_timeout: float = 30
    kill_mode: str = "strong"
    max_parallel: int | None = None
    nounset: bool = False
    tty: bool = False
    expmin: float = 1
    expmax: float = 3600
    expfactor: float = 2
    exprand: bool = False
    seed: int | None = None
    spare: tuple[str, ...] = ()
    portable: bool = False
    system: str | None = None
    guarded: bool = True


class Invocation(NamedTuple):
    settings: Settings
    actions: frozenset[str]  # the flags that are no settings, by their long names
    operands: list[str]
    handed_down: dict[str, str]  # what nested shells must find in their environment


def _number(convert: Callable[[str], float], least: int | None, wanted: str) -> Callable[[str], float]:
    def read(text: str) -> float:
        pattern = r"-?\d{1,30}" if convert is int else r"\d{1,12}(\.\d*)?|\.\d+"
        if not re.fullmatch(pattern, text.strip(), re.ASCII) or (least is not None and convert(text) < least):
            raise ValueError(wanted)
        return convert(text)

    return read


def _choice(*choices: str) -> Callable[[str], str]:
    def read(text: str) -> str:
        if text not in choices:
            raise ValueError(" or ".join(choices))
        return text

    return read


def _switch(text: str) -> bool:
    if text.lower() not in (*_YES, "0", "no", "false", "off"):
        raise ValueError("1 or 0")
    return text.lower() in _YES


def _path(text: str) -> str:
    if not text:
        raise ValueError("a file's name")
    return text


_SECONDS = _number(float, 0, "a number of seconds, 0 or more")
_READERS: dict[str, Callable[[str], Any]] = {
    "log_file": _path,
    "log_level": _number(int, 0, "a whole number such as 0, 10, 20, 30 or 40"),
    "log_decimal": _switch,
    "log_format": _choice("text", "json"),
    "kill_timeout": _SECONDS,
    "kill_mode": _choice("weak", "strong"),
    "max_parallel": _number(int, 1, "a whole number, 1 or more"),
    "nounset": _switch,
    "tty": _switch,
    "expmin": _SECONDS,
    "expmax": _SECONDS,
    "expfactor": _number(float, 1, "a number, 1 or more"),
    "exprand": _switch,
    "seed": _number(int, None, "a whole number"),
    "spare": lambda text: tuple(text.replace(",", " ").replace(":", " ").split()),
    "portable": _switch,
    "system": str,
}
_LONG_NAMES = {
    "-f": "log-file", "-l": "log-level", "-D": "log-decimal", "-t": "kill-timeout", "-k": "kill-mode",
    "-j": "max-parallel", "-u": "nounset", "-c": "command", "-p": "parse-only", "-n": "parse-only",
    "-v": "version", "-h": "help",
}  # fmt: skip
_WITH_VALUE = ("log-file", "log-level", "log-format", "kill-timeout", "kill-mode", "max-parallel")
_WITHOUT_VALUE = ("log-decimal", "nounset", "tty", "command", "parse-only", "check", "strict", "version", "help")


def read_invocation(arguments: list[str], environment: Mapping[bytes, bytes]) -> Invocation:
    """Options stop at the script. A flag wins over its variable."""
    try:
        flags, operands = getopt.getopt(
            _unjoined(arguments),
            "f:l:t:k:j:Ducpnvh",
            [*(f"{name}=" for name in _WITH_VALUE), *_WITHOUT_VALUE],
        )
    except getopt.GetoptError as error:
        raise UsageError(printable(f"{error.msg}; see ftsh --help")) from None
    given: dict[str, tuple[str, str]] = {}
    for field in _READERS:
        if value := environment.get(_variable(field).encode()):
            given[field] = _variable(field), value.decode("utf-8", "surrogateescape")
    actions, handed_down = set(), {}
    for flag, text in flags:
        name = _LONG_NAMES.get(flag, flag[2:])
        if (field := name.replace("-", "_")) in _READERS:
            given[field] = flag, text if name in _WITH_VALUE else "1"
            handed_down[_variable(field)] = given[field][1]
        else:
            actions.add(name)
    settings = Settings(**{field: _read(field, *origin) for field, origin in given.items()})
    handed_down["FTSH_KILL_MODE"] = settings.kill_mode
    handed_down["FTSH_KILL_TIMEOUT"] = format_seconds(max(settings.kill_timeout - _NESTED_SHELL_HEAD_START, 0))
    return Invocation(settings, frozenset(actions), operands, handed_down)


def wants_portable(environment: Mapping[bytes, bytes]) -> bool:
    """FTSH_PORTABLE for those who are no shell. A wrong value is left for the shell to report."""
    return environment.get(b"FTSH_PORTABLE", b"").decode(errors="replace").lower() in _YES


def _variable(field: str) -> str:
    return f"FTSH_{field.upper()}"


def _read(field: str, origin: str, text: str) -> Any:
    try:
        return _READERS[field](text)
    except ValueError as wanted:
        raise UsageError(printable(f"{origin} must be {wanted}, not '{text}'")) from None


def _unjoined(arguments: list[str]) -> list[str]:
    """The kernel passes all the options of a `#!` line as one argument."""
    words = arguments[0].split() if arguments and arguments[0].startswith("-") else []
    if len(words) < 2:
        return arguments
    value_has_spaces = words[0].startswith(("-f", "--log-file=")) and words[0] != "-f"
    if value_has_spaces and not any(word.startswith("-") for word in words[1:]):
        return arguments
    return words + arguments[1:]
