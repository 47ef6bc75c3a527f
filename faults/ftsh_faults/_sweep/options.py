"""What a sweep is asked to do."""

import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

import ftsh_faults._model.values as values
from ftsh_faults._errors import FaultError
from ftsh_faults._model.fault import Fault, command_fault
from ftsh_faults._model.options import SELECTORS, Option, read_options
from ftsh_faults._model.registry import Registry
from ftsh_faults._model.stubs import Stub
from ftsh_faults._model.words import join_words, key_values, split_words
from ftsh_faults._sweep.report import SweepReport, read_baseline

MAX_RUNS = 1000
MAX_MEGABYTES = 100
LOOP_SAMPLE = 5

_DEFAULT_OPTIONS: dict[str, dict[str, str]] = {
    "partial": {"bytes": "1"},
    "slow": {"seconds": "60"},
    "lose-signals": {"count": "1"},
}


@dataclass(frozen=True)
class SweptKind:
    name: str
    options: Mapping[str, str]


@dataclass(frozen=True)
class Acceptance:
    """A known finding: `CMD [KIND] [args=GLOB]`."""

    command: str
    kind: str | None
    args: str

    def covers(self, argv: Sequence[str], kind: str) -> bool:
        return argv[0] == self.command and self.kind in (None, kind) and fnmatchcase(" ".join(argv[1:]), self.args)


@dataclass(frozen=True)
class SweepOptions:
    argv: Sequence[str]
    registry: Registry
    environment: Mapping[str, str]
    directory: str = os.curdir
    kinds: Sequence[SweptKind] = (SweptKind("fail", {}),)
    only: Sequence[str] = ()
    skip: Sequence[str] = ()
    stubs: Sequence[Stub] = ()
    check: str | None = None
    accept: Sequence[Acceptance] = ()
    jobs: int = 1
    timeout: float | None = None
    max_runs: int = MAX_RUNS
    max_size: int = MAX_MEGABYTES
    loop_sample: int = LOOP_SAMPLE
    allow_write: Sequence[str] = ()
    allow_network: bool = False
    unconfined: bool = False
    as_root: bool = False
    files: Sequence[str] = ()
    keep_home: bool = False
    status: int = 0
    trace: bool = True
    seed: int = 0
    deep: bool = False
    strict: bool = False
    ignore: Sequence[str] = ()
    budget: float | None = None
    baseline: SweepReport | None = None
    shard: tuple[int, int] = (0, 1)  # which part, of how many
    replay: Fault | None = None
    plugins: Sequence[str] = ()
    ftsh_options: Sequence[str] = ()
    stdin: str | None = None
    replay_prefix: Sequence[str] = field(default=())  # in place of the command line, for a sweep that has none

    def replay_command(self, fault: Fault) -> str:
        """A command line that repeats one run, from any folder."""
        chosen = join_words(fault.words)
        if self.replay_prefix:
            return shlex.join([*self.replay_prefix, f"--ftsh-replay={chosen}"])
        words = ["ftsh-faults", "sweep", "--dir", os.path.abspath(self.directory)]
        for stub in (stub for stub in self.stubs if not stub.tape):
            words += ["--stub", join_words(stub.words)]
        words += dict.fromkeys(f"--tape={stub.tape.path}" for stub in self.stubs if stub.tape)
        valued = [("--check", self.check), ("--timeout", self.timeout), ("--seed", self.seed)]
        valued += [("--max-size", self.max_size != MAX_MEGABYTES and self.max_size)]
        valued += [("--allow-write", os.path.abspath(path)) for path in self.allow_write]
        valued += [("--status", self.status), *(("--files", os.path.abspath(path)) for path in self.files)]
        valued += [("--plugin", plugin) for plugin in self.plugins]
        valued += [("--ignore", glob) for glob in self.ignore]
        words += ["--deep"] * self.deep + ["--strict"] * self.strict
        words += [f"{flag}={value}" for flag, value in valued if value]
        words += ["--allow-network"] * self.allow_network + ["--unconfined"] * self.unconfined
        words += ["--as-root"] * self.as_root + ["--keep-home"] * self.keep_home + ["--no-trace"] * (not self.trace)
        return shlex.join([*words, "--replay", chosen, "--", *self.argv])


def listed(given: str | Iterable[object]) -> list[str]:
    """Names from `a,b`, or from a list of such."""
    parts = [given] if isinstance(given, str) else given
    return [name for part in parts for name in str(part).split(",") if name]


def read_kinds(registry: Registry, given: str | Iterable[object]) -> list[SweptKind]:
    """Each is `KIND` or `KIND:option=value:...`."""
    kinds = []
    for spelling in dict.fromkeys(listed(given)):
        name, *words = spelling.split(":")
        name = registry.find(name).name
        options = _DEFAULT_OPTIONS.get(name, {}) | key_values(words)
        if selectors := sorted(options.keys() & SELECTORS.keys()):
            raise FaultError(f"a sweep picks the calls itself, so {selectors[0]}= has no place in its kinds")
        command_fault(registry, "any", name, options)
        kinds.append(SweptKind(name, options))
    if not kinds:
        raise FaultError("a sweep needs at least one kind")
    return kinds


def read_acceptance(registry: Registry, words: Sequence[str]) -> Acceptance:
    names = [word for word in words if "=" not in word]
    if len(names) not in (1, 2):
        raise FaultError("an accepted finding is CMD [KIND] [args=GLOB]")
    given = key_values(word for word in words if "=" in word)
    glob = read_options("an accepted finding", {"args": Option(values.text, "*")}, given)["args"]
    return Acceptance(names[0], registry.find(names[1]).name if names[1:] else None, glob)


def read_sweep_options(registry: Registry, given: Mapping[str, Any]) -> dict[str, Any]:
    """Fields of SweepOptions, from a directive or from keyword arguments that are named like the flags."""

    def each(given: Any) -> list[Any]:
        return [given] if isinstance(given, str | os.PathLike) else list(given)

    known = {
        "kinds": Option(lambda kinds: read_kinds(registry, kinds), SweepOptions.kinds),
        "only": Option(listed, ()),
        "skip": Option(listed, ()),
        "check": Option(values.text, None),
        "accept": Option(lambda lines: [read_acceptance(registry, split_words(line)) for line in each(lines)], ()),
        "jobs": Option(values.whole(1), 1),
        "timeout": Option(values.seconds, None),
        "max_runs": Option(values.whole(1), MAX_RUNS),
        "max_size": Option(values.whole(1), MAX_MEGABYTES),
        "loop_sample": Option(values.whole(0), LOOP_SAMPLE),
        "allow_write": Option(lambda paths: [os.fspath(path) for path in each(paths)], ()),
        "allow_network": Option(values.switch, False),
        "unconfined": Option(values.switch, False),
        "as_root": Option(values.switch, False),
        "files": Option(lambda paths: [os.fspath(path) for path in each(paths)], ()),
        "keep_home": Option(values.switch, False),
        "status": Option(values.status, 0),
        "deep": Option(values.switch, False),
        "strict": Option(values.switch, False),
        "ignore": Option(lambda globs: [os.fspath(glob) for glob in each(globs)], ()),
        "budget": Option(values.seconds, None),
        "baseline": Option(read_baseline, None),
    }
    return read_options("sweep", known, given)
