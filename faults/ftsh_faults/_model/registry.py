"""Finding fault kinds by name, through the pluggy hook that registers all of them."""

import re
from collections.abc import Iterable

import pluggy

import ftsh_faults._model.kinds as kinds
from ftsh_faults._errors import FaultError, unknown
from ftsh_faults._model.kind import HOOK, PROJECT, FaultKind
from ftsh_faults._model.options import SELECTORS

__tracebackhide__ = True


class _Hooks:
    @pluggy.HookspecMarker(PROJECT)
    def ftsh_fault_kinds(self) -> Iterable[FaultKind]:
        """Return the fault kinds that this plugin adds."""
        raise NotImplementedError


class Registry:
    """The fault kinds that one testbed knows: the built-in ones, and those of its plugins."""

    def __init__(self, plugins: Iterable[object] = ()) -> None:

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
            for kind in (kind for offered in self._manager.hook.ftsh_fault_kinds() for kind in offered):
                if not isinstance(kind, FaultKind) or not re.fullmatch(r"[\w-]+", kind.name):
                    raise FaultError(f"{HOOK} must return FaultKinds with one-word names, not {kind!r}")
                if taken := sorted(kind.options.keys() & SELECTORS.keys()):
                    raise FaultError(f"the fault kind '{kind.name}' cannot have an option {taken[0]}: it is a selector")
                if found.setdefault(kind.name, kind) != kind:
                    raise FaultError(f"two plugins define the fault kind '{kind.name}'")
            self._kinds = found
        return self._kinds
