"""Fault kinds, and the pluggy hook through which all of them are registered."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pluggy

import ftsh_faults._model.values as values
from ftsh_faults._errors import FaultError, unknown
from ftsh_faults.steps import Step

__tracebackhide__ = True

PROJECT = "ftsh_faults"
HOOK = "ftsh_fault_kinds"
hookimpl = pluggy.HookimplMarker(PROJECT)

_REQUIRED: Any = object()


@dataclass(frozen=True)
class Option:
    """`read` turns text or a Python value into the option's value, or raises ValueError."""

    read: Callable[[Any], Any] = str
    default: Any = _REQUIRED


@dataclass(frozen=True)
class FaultKind:
    """`act(call, **options)` gives the steps that a command takes when the fault fires."""

    name: str
    act: Callable[..., Iterable[Step]]
    options: Mapping[str, Option] = field(default_factory=dict)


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


class _Hooks:
    @pluggy.HookspecMarker(PROJECT)
    def ftsh_fault_kinds(self) -> Iterable[FaultKind]:
        """Return the fault kinds that this plugin adds."""
        raise NotImplementedError


class Registry:
    def __init__(self, plugins: Iterable[object] = ()) -> None:
        import ftsh_faults._model.kinds as kinds

        self._manager = pluggy.PluginManager(PROJECT)
        self._manager.add_hookspecs(_Hooks)
        self._kinds: dict[str, FaultKind] = {}
        self._searched_packages = False
        for plugin in (kinds, *plugins):
            self.add(plugin)

    def add(self, plugin: object) -> None:
        if self._manager.is_registered(plugin):
            return
        if not hasattr(plugin, HOOK) or self._manager.parse_hookimpl_opts(plugin, HOOK) is None:
            raise FaultError(f"{plugin!r} needs a function {HOOK}, marked with @ftsh_faults.hookimpl")
        self._manager.register(plugin, name=str(id(plugin)))
        self._kinds = {}

    def knows(self, name: str) -> bool:
        if name not in self._all() and not self._searched_packages:  # reading every package's metadata is slow
            self._searched_packages = True
            self._manager.load_setuptools_entrypoints(PROJECT)
            self._kinds = {}
        return name in self._all()

    def find(self, name: str) -> FaultKind:
        for spelling in (name, name.replace("_", "-")):
            if self.knows(spelling):
                return self._all()[spelling]
        raise unknown("fault kind", name, self._all())

    def _all(self) -> dict[str, FaultKind]:
        if not self._kinds:
            found: dict[str, FaultKind] = {}
            for kind in (kind for kinds in self._manager.hook.ftsh_fault_kinds() for kind in kinds):
                if not isinstance(kind, FaultKind) or not re.fullmatch(r"[\w-]+", kind.name):
                    raise FaultError(f"{HOOK} must return FaultKinds with one-word names, not {kind!r}")
                if taken := sorted(kind.options.keys() & SELECTORS.keys()):
                    raise FaultError(f"the fault kind '{kind.name}' cannot have an option {taken[0]}: it is a selector")
                if found.setdefault(kind.name, kind) != kind:
                    raise FaultError(f"two plugins define the fault kind '{kind.name}'")
            self._kinds = found
        return self._kinds
