"""Reading the `#:` lines of a test file into scenarios."""

import itertools
import math
import os
import re
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from ftsh._internal import UsageError, printable, read_invocation
from ftsh_faults._internal import (
    FaultError,
    Option,
    Registry,
    key_values,
    parse_disk_fault,
    parse_fault,
    parse_mount_fault,
    parse_net_fault,
    parse_spy,
    parse_stub,
    read_acceptance,
    read_options,
    read_sweep_options,
    read_tape,
    read_value,
    split_words,
    stubs_of_tape,
    unknown,
    values,
)
from pytest_ftsh._comments import Comments, DirectiveError
from pytest_ftsh._expectations import Text, parse_expectation
from pytest_ftsh._scenario import Mark, SandboxRequest, Scenario, Swept

_WORK_DIR = "{{work_dir}}"
_UNKNOWN_FOLDER = "/work_dir"  # stands for it until the test runs
_VARIABLE_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
_MOST_ITEMS = 10_000
_MARKS_WITH_ARGUMENTS = ("usefixtures", "filterwarnings")
_SWEEP_LISTS = ("files=", "ignore=", "allow_write=")
_ANY = 10**9
_MOST_FAKES = 100_000

# The fewest and most words that follow each directive, and its form.
_FORMS = {
    "scenario": (1, 1, "NAME"),
    "args": (0, _ANY, "WORD..."),
    "env": (1, _ANY, "NAME=VALUE..."),
    "stdin": (1, _ANY, "TEXT"),
    "option": (1, _ANY, "FLAG..."),
    "file": (1, _ANY, "PATH [TEXT]"),
    "copy": (1, _ANY, "PATH..."),
    "script": (1, 1, "PATH"),
    "stub": (1, _ANY, "CMD [stdout= stderr= status= | run=CODE | program=PATH]"),
    "spy": (1, 2, "CMD [stdin=read]"),
    "tape": (1, 1, "PATH"),
    "each": (2, _ANY, "NAME VALUE..."),
    "fake": (2, 3, "NAME PROVIDER [COUNT]"),
    "seed": (1, 1, "N"),
    "clock": (1, 1, "virtual|real"),
    "timeout": (1, 1, "SECONDS"),
    "mark": (1, _ANY, "NAME..."),
    "skip": (0, _ANY, "REASON"),
    "xfail": (0, _ANY, "REASON"),
    "sweep": (0, _ANY, "[kinds=fail,hang]"),
    "accept": (1, 3, "CMD [KIND] [args=GLOB]"),
    "confine": (0, 0, ""),
    "sandbox": (0, 2, "[root=yes] [files=DIR]"),
    "trace": (1, 1, "yes|no"),
    "fault": (2, _ANY, "CMD KIND [option=value...]"),
    "nfs": (2, _ANY, "PATH KIND [option=value...]"),
    "disk": (2, _ANY, "PATH full|readonly|eio [option=value...]"),
    "net": (1, _ANY, "refused|unreachable|hang [option=value...]"),
    "expect": (1, _ANY, "WHAT..."),
}


class _Directive(NamedTuple):
    line: int
    name: str
    words: list[str]


def parse_scenarios(text: str, path: Path, registry: Registry) -> list[Scenario]:
    """Raises DirectiveError."""
    comments = Comments(text, is_ftsh=path.suffix == ".ftsh")
    comments.refuse_misplaced(_FORMS)
    common: list[_Directive] = []
    sections: dict[str, list[_Directive]] = {}
    section = common
    for directive in filter(None, (_checked(line, words) for line, words in comments.directives())):
        if directive.name == "scenario":
            if earlier := sections.get(name := directive.words[0]):
                raise DirectiveError(directive.line, f"the scenario '{name}' is already on line {earlier[0].line}")
            section = sections[name] = []
        section.append(directive)
    shared = [directive for directive in common if directive.name != "sweep"]
    groups = [(name, own[0].line, [*shared, *own[1:]]) for name, own in sections.items()]
    if sections and (sweeps := [directive for directive in common if directive.name == "sweep"]):
        if "sweep" in sections:
            raise DirectiveError(sweeps[-1].line, "this makes an item named 'sweep', and so does a scenario")
        groups.append(("sweep", sweeps[-1].line, common))
    scenarios = [
        _Reader(path, registry, directives, chosen).scenario(f"{name}{label}", line, _UNKNOWN_FOLDER)
        for name, line, directives in groups or [(path.stem, 1, common)]
        for label, chosen in _choices(directives).items()
    ]
    return [shard for scenario in scenarios for shard in _shards(scenario)]


def _shards(scenario: Scenario) -> list[Scenario]:
    if (count := scenario.swept.shards) == 1:
        return [scenario]
    return [replace(scenario, name=f"{scenario.name}[{index + 1}of{count}]", shard=index) for index in range(count)]


def _checked(line: int, text: str) -> _Directive | None:
    try:
        if not (words := split_words(text)):
            return None
        name, *rest = words
        if name not in _FORMS:
            raise unknown("directive", name, _FORMS)
        fewest, most, form = _FORMS[name]
        if not fewest <= len(rest) <= most:
            raise FaultError(f"write it as `#: {f'{name} {form}'.strip()}`")
        if any("\0" in word for word in rest):
            raise FaultError("a directive cannot hold a NUL character")
        if name == "scenario" and (not rest[0] or "::" in rest[0] or not rest[0].isprintable()):
            raise FaultError(f"{rest[0]!r} cannot name a scenario")
        if name in ("each", "fake") and not re.fullmatch(_VARIABLE_NAME, rest[0]):
            raise FaultError(f"{rest[0]!r} is not a variable's name")
    except FaultError as error:
        raise DirectiveError(line, str(error)) from None
    return _Directive(line, name, rest)


def _choices(directives: list[_Directive]) -> dict[str, dict[str, str]]:
    """Every combination of the values of `each`, by what it adds to the item's name."""
    each = {one.words[0]: one for one in directives if one.name == "each"}
    if math.prod(len(one.words) - 1 for one in each.values()) > _MOST_ITEMS:
        raise DirectiveError(max(one.line for one in each.values()), f"this makes over {_MOST_ITEMS:,} items")
    choices = {}
    for number, chosen in enumerate(itertools.product(*(one.words[1:] for one in each.values()))):
        label = printable("-".join(chosen)).replace("::", ":")
        label += f"-{number}" if f"[{label}]" in choices else ""
        choices[f"[{label}]" if each else ""] = dict(zip(each, chosen, strict=True))
    return choices


class _Reader:
    """Has a method for each directive, which changes the scenario being read."""

    def __init__(self, path: Path, registry: Registry, directives: list[_Directive], chosen: dict[str, str]) -> None:
        self._path = path
        self._folder = path.parent
        self._registry = registry
        self._directives = directives
        self._chosen = chosen
        self._line = 0

    def scenario(self, name: str, line: int, work_dir: str) -> Scenario:
        self._now, self._work_dir = Scenario(name, line, self._path), work_dir
        for number, directive, words in self._directives:
            self._line = number
            try:
                is_pattern = directive == "expect" and "matches" in words
                getattr(self, f"_{directive}")(*(self._expanded(word, is_pattern) for word in words))
            except (FaultError, UsageError) as error:
                raise DirectiveError(self._line, str(error)) from None
        _check_together(self._now)
        if any(_WORK_DIR in word for directive in self._directives for word in directive.words):
            self._now.in_folder = partial(self.scenario, name, line)
        return self._now

    def _expanded(self, word: str, is_pattern: bool = False) -> str:
        """After the words were split, so a value stays one word. Any other braces are text."""
        if "{{" not in word:
            return word
        folders = {"test_dir": str(self._folder), "work_dir": self._work_dir}
        word = re.sub(r"\{\{(\w+)\}\}", lambda found: self._chosen.get(found[1], found[0]), word)
        escape = re.escape if is_pattern else str
        return re.sub(r"\{\{(test_dir|work_dir)\}\}", lambda found: escape(folders[found[1]]), word)

    def _each(self, name: str, *_: str) -> None:
        self._now.env[name] = self._expanded(self._chosen[name])

    def _args(self, *words: str) -> None:
        self._now.args = list(words)

    def _env(self, *words: str) -> None:
        given = key_values(words)
        read_invocation([], {os.fsencode(name): os.fsencode(value) for name, value in given.items()})
        self._now.env |= given

    def _stdin(self, *words: str) -> None:
        self._now.stdin = " ".join(words)

    def _option(self, *flags: str) -> None:
        if operands := read_invocation(list(flags), {}).operands:
            raise FaultError(f"{operands[0]!r} is not a flag of ftsh; the script's own arguments go in `#: args`")
        self._now.options += flags

    def _file(self, path: str, *words: str) -> None:
        path = path.removeprefix(f"{self._work_dir}/")
        if not _stays_inside(path.lstrip("/")):
            raise FaultError(f"{path!r} is not a relative path inside the test's directory")
        if path.endswith("/") and words:
            raise FaultError(f"{path!r} is a folder, which cannot hold text")
        self._now.files.append((self._line, path, None if path.endswith("/") else " ".join(words)))

    def _copy(self, *paths: str) -> None:
        for path in paths:
            original = self._beside(path)
            self._now.files.append((self._line, path if _stays_inside(path) else original.name, original))

    def _script(self, path: str) -> None:
        self._now.script = self._beside(path)

    def _stub(self, *words: str) -> None:
        self._now.stubs[parse_stub(words, [str(self._folder), os.curdir])] = self._line

    def _spy(self, *words: str) -> None:
        self._now.spies.append(parse_spy(words))

    def _tape(self, path: str) -> None:
        self._now.stubs |= dict.fromkeys(stubs_of_tape(read_tape(self._beside(path))), self._line)

    def _fake(self, name: str, provider: str, count: str = "1") -> None:
        from ftsh_faults._internal import fake_values

        fake_values(provider, 1, "")
        self._now.fakes[name] = provider, read_value("the count", values.whole(1, _MOST_FAKES), count)

    def _seed(self, number: str) -> None:
        self._now.seed = read_value("the seed", values.seed, number)

    def _clock(self, clock: str) -> None:
        if clock not in ("virtual", "real"):
            raise unknown("clock", clock, ("virtual", "real"))
        self._now.clock = clock

    def _timeout(self, seconds: str) -> None:
        self._now.timeout, self._now.timeout_line = read_value("the timeout", values.seconds, seconds), self._line

    def _mark(self, *names: str) -> None:
        for index, name in enumerate(names, 1):
            if not name.isidentifier() or name.startswith("_"):
                raise FaultError(f"{name!r} cannot name a mark")
            if name in ("skipif", "parametrize"):
                raise FaultError(f"a directive cannot give {name} its arguments: use `#: skip`, or several scenarios")
            if name in _MARKS_WITH_ARGUMENTS:
                if not names[index:]:
                    raise FaultError(f"write it as `#: mark {name} NAME...`")
                self._now.marks.append(Mark(self._line, name, names[index:]))
                return
            self._now.marks.append(Mark(self._line, name))

    def _skip(self, *reason: str) -> None:
        self._now.marks.append(Mark(self._line, "skip", reason=" ".join(reason)))

    def _xfail(self, *reason: str) -> None:
        self._now.marks.append(Mark(self._line, "xfail", reason=" ".join(reason)))

    def _sweep(self, *words: str) -> None:
        repeated = [word for word in words if word.replace("-", "_").startswith(_SWEEP_LISTS)]
        given: dict[str, Any] = key_values(word for word in words if word not in repeated)
        given = {name.replace("-", "_"): value for name, value in given.items()}
        for name, _, value in (word.partition("=") for word in repeated):
            given.setdefault(name.replace("-", "_"), []).append(value)
        if "baseline" in given:
            given["baseline"] = self._beside(given["baseline"])
        self._now.swept = Swept(
            shards=read_value("shards", values.whole(1, _MOST_ITEMS), given.pop("shards", 1)),
            folder=self._beside(given.pop("dir")) if "dir" in given else None,
            program=split_words(given.pop("program", "")),
            replay=parse_fault(self._registry, split_words(given.pop("replay"))) if "replay" in given else None,
        )
        self._now.sweep, self._now.sweep_line = read_sweep_options(self._registry, given), self._line

    def _accept(self, *words: str) -> None:
        self._now.accept.append(read_acceptance(self._registry, words))

    def _confine(self) -> None:
        self._now.confined = True

    def _sandbox(self, *words: str) -> None:
        known = {"root": Option(values.switch, False), "files": Option(values.text, None)}
        given = read_options("sandbox", known, key_values(words))
        files = None if given["files"] is None else self._beside(given["files"])
        self._now.sandbox = SandboxRequest(self._line, given["root"], files)

    def _trace(self, switch: str) -> None:
        self._now.trace = read_value("trace", values.switch, switch)

    def _fault(self, *words: str) -> None:
        self._now.faults[parse_fault(self._registry, words)] = self._line

    def _nfs(self, *words: str) -> None:
        self._now.faults[parse_mount_fault(words)] = self._line

    def _disk(self, *words: str) -> None:
        self._now.faults[parse_disk_fault(words)] = self._line

    def _net(self, *words: str) -> None:
        self._now.faults[parse_net_fault(words)] = self._line

    def _expect(self, *words: str) -> None:
        self._now.expectations.append(parse_expectation(self._line, list(words)))

    def _beside(self, path: str) -> Path:
        if not (path and os.path.exists(found := os.path.normpath(self._folder / path))):
            raise FaultError(f"there is no '{printable(path)}' in {self._folder}")
        return Path(found)


def _check_together(scenario: Scenario) -> None:
    for line, path, _ in scenario.files:
        if os.path.isabs(path) and not scenario.sandbox:
            raise DirectiveError(line, f"{path!r} is not a relative path: an absolute one needs `#: sandbox`")
    if scenario.sandbox and scenario.confined:
        raise DirectiveError(scenario.sandbox.line, "a sandbox confines the script already: drop `#: confine`")
    if scenario.sweep is not None and scenario.faults:
        raise DirectiveError(scenario.sweep_line, "a sweep brings its own faults: give it a scenario with none")
    readers = {stub.command for stub in scenario.stubs if stub.reads_input}
    readers |= {spy.command for spy in scenario.spies if spy.reads_input}
    for one in scenario.expectations:
        if isinstance(one, Text) and one.source == "stdin" and one.path not in readers:
            raise DirectiveError(one.line, f"nothing keeps the input of {one.path}: give its stub or spy stdin=read")


def _stays_inside(path: str) -> bool:
    return bool(path) and not os.path.isabs(path) and ".." not in PurePath(path).parts
