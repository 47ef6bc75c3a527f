"""What the tests of one pytest process share: a warm interpreter, the fault kinds and the defaults."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pytest

from ftsh._internal import WarmProcess
from ftsh_faults._internal import (
    HOOK,
    FaultError,
    Registry,
    read_value,
    start_warm_process,
    values,
)
from pytest_ftsh._habits import Habits

if TYPE_CHECKING:
    from ftsh_faults._internal import Ending, SweepReport


@dataclass(frozen=True)
class Record:
    """One run or sweep, for coverage and the timeline."""

    ending: "Ending | None" = None
    programs: Sequence[str] = ()  # what the test itself named to be run
    copies: Mapping[str, str] = field(default_factory=dict)  # the original of each file that was copied for it
    texts: Mapping[str, str] = field(default_factory=dict)  # scripts that have no file, by name
    private: str | None = None  # scripts made in here belong to the test, and are gone afterwards
    sweep: "SweepReport | None" = None


class Session:
    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        self._warm: WarmProcess | None = None
        self._registry = Registry()
        self.listeners: list[Callable[[pytest.Item, Record], None]] = []
        self._habits = Habits()
        self.wants_coverage = False
        self.clock: str | None = config.option.ftsh_clock
        try:
            self.timeout: float = read_value("ftsh_timeout", values.seconds, _ini_number(config, "ftsh_timeout"))
        except FaultError as error:
            raise pytest.UsageError(f"{config.inipath or 'ini'}: {error}") from None

    def warm_process(self) -> WarmProcess:
        if not (self._warm and self._warm.is_usable):
            self._warm = start_warm_process()
            self._config.add_cleanup(self._warm.close)
        return self._warm

    def warm_up(self, is_ftsh: bool) -> None:
        """Start the interpreter while pytest is still collecting, and use the time that it takes."""
        if not self._config.option.collectonly:
            self.warm_process()
            if is_ftsh:
                self._habits.load_parser()

    def registry(self) -> Registry:
        """With the kinds of every conftest.py and plugin that pytest has loaded so far."""
        for plugin in self._config.pluginmanager.get_plugins():
            if HOOK in getattr(plugin, "__dict__", ()) or hasattr(type(plugin), HOOK):
                self._registry.add(plugin)
        return self._registry

    def seed_for(self, item: pytest.Item) -> int:
        """The same in any order, on any worker and from any root folder."""
        chosen: int | None = self._config.option.ftsh_seed
        name = f"{item.path.name}::{item.nodeid.partition('::')[2]}"
        return zlib.crc32(name.encode(errors="replace")) if chosen is None else chosen

    def record(self, item: pytest.Item, record: Record) -> None:
        if record.ending:
            self._habits.show(item, record.ending.result.events, dict(record.texts))
        for listener in self.listeners:
            listener(item, record)


def _ini_number(config: pytest.Config, name: str) -> object:
    try:
        return config.getini(name)
    except (TypeError, ValueError, pytest.UsageError) as error:
        # pytest's native TOML table refuses a number in quotes, and such a value is in use.
        given = getattr(getattr(config, "_inicfg", {}).get(name), "value", None)
        if given is None:
            raise FaultError(f"{name} must be a number of seconds: {error}") from None
        return given


_key = pytest.StashKey[Session]()


def session_of(config: pytest.Config) -> Session:
    if _key not in config.stash:
        config.stash[_key] = Session(config)
    return config.stash[_key]


def repeat_command(item: pytest.Item, seed: int) -> list[str]:
    config = item.config
    clock = [f"--ftsh-clock={config.option.ftsh_clock}"] if config.option.ftsh_clock else []
    path = item.path.relative_to(here) if item.path.is_relative_to(here := config.invocation_params.dir) else item.path
    return ["pytest", f"{path}::{item.nodeid.partition('::')[2]}", f"--ftsh-seed={seed}", *clock]
