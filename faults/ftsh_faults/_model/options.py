"""Reading the options of faults, stubs and sweeps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import ftsh_faults._model.values as values
from ftsh_faults._errors import FaultError, unknown

__tracebackhide__ = True

_REQUIRED: Any = object()


@dataclass(frozen=True)
class Option:
    """`read` turns text or a Python value into the option's value, or raises ValueError."""

    read: Callable[[Any], Any] = str
    default: Any = _REQUIRED


SELECTORS = {
    "times": Option(values.whole(1), None),
    "on": Option(values.call_numbers, None),
    "after": Option(values.whole(0), 0),
    "args": Option(values.text, None),
    "chance": Option(values.probability, None),
    "during": Option(values.seconds, None),
    "optional": Option(values.switch, False),
}


def read_value(name: str, read: Callable[[Any], Any], value: object) -> Any:
    try:
        return read(value)
    except (ValueError, TypeError) as error:
        ours = getattr(read, "__module__", None) == values.__name__
        raise FaultError(f"{name} must be {error}, not {value!r}" if ours else f"{name}={value!r}: {error}") from None


def read_options(owner: str, known: Mapping[str, Option], given: Mapping[str, object]) -> dict[str, Any]:
    for name in given:
        if name not in known:
            raise unknown(f"option of {owner}", name, known)
    options = {}
    for name, option in known.items():
        if given.get(name) is not None:
            options[name] = read_value(name, option.read, given[name])
        elif option.default is _REQUIRED:
            raise FaultError(f"{owner} needs the option {name}=")
        else:
            options[name] = option.default
    return options
