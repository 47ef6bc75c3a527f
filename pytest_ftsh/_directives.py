"""Reading the `#:` lines of a test file into scenarios."""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePath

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
    parse_stub,
    read_acceptance,
    read_options,
    read_sweep_options,
    read_value,
    split_words,
    unknown,
    values,
)
from pytest_ftsh._expectations import parse_expectation
from pytest_ftsh._scenario import Mark, SandboxRequest, Scenario

_DIRECTIVE = re.compile(r"[ \t]*#:(?=\s|[A-Za-z])\s?(.*\S)\s*")
_SPACES = r"[^\S\n]*"
_MISSPELT = re.compile(rf"(?<!\S)#+{_SPACES}[:;\uff1a]{_SPACES}([a-z]+)(?!\S)")
_MARKS_WITH_ARGUMENTS = ("usefixtures", "filterwarnings")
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
    "stub": (1, _ANY, "CMD [stdout= stderr= status=]"),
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


class DirectiveError(Exception):
    def __init__(self, line: int, what: str) -> None:
        super().__init__(what)
        self.line = line


def directive_lines(text: str) -> Iterator[tuple[int, str]]:
    quoted: set[int] | None = None
    may_be_quoted = False
    for number, line in enumerate(text.split("\n"), 1):
        if found := _DIRECTIVE.fullmatch(line):
            if may_be_quoted and quoted is None:
                from ftsh._internal import lines_inside_words

                quoted = lines_inside_words(text)
            if number not in (quoted or ()):
                yield number, found[1]
        elif ('"' in line or "'" in line) and not line.lstrip().startswith("#"):
            may_be_quoted = True


def _refuse_misplaced(text: str) -> None:
    """A directive that is taken for a comment checks nothing, and its test passes."""
    for found in _MISSPELT.finditer(text):
        line_start = text.rfind("\n", 0, found.start()) + 1
        before = text[line_start : found.start()]
        is_directive = _DIRECTIVE.match(text[line_start : found.end()]) and not before.strip()
        if found[1] not in _FORMS or is_directive or _is_text(text, before, found.start()):
            continue
        what = "must stand on a line of its own" if before.strip() else "starts with `#:`, exactly"
        raise DirectiveError(
            text.count("\n", 0, line_start) + 1, f"this looks like a directive, but a directive {what}"
        )


def _is_text(text: str, before: str, offset: int) -> bool:
    """Whether it is inside a quoted word, or inside a comment that began earlier, as a disabled directive is."""
    if before.lstrip().startswith("#:"):
        try:
            return split_words(before.partition("#:")[2] + "x")[-1:] != ["x"]
        except FaultError:
            return True
    from ftsh._internal import comment_offsets

    return offset not in comment_offsets(text)


def parse_scenarios(text: str, path: Path, registry: Registry) -> list[Scenario]:
    """Raises DirectiveError."""
    _refuse_misplaced(text)
    reader = _Reader(path, registry)
    for line, directive in directive_lines(text):
        try:
            reader.read(line, split_words(directive))
        except (FaultError, UsageError) as error:
            raise DirectiveError(line, str(error)) from None
    return reader.finish()


class _Reader:
    """Has a method for each directive, which changes the scenario being read."""

    def __init__(self, path: Path, registry: Registry) -> None:
        self._folder = path.parent
        self._registry = registry
        self._common = self._now = Scenario(path.stem, 1, path)
        self._named: dict[str, Scenario] = {}
        self._line = 0

    def read(self, line: int, words: list[str]) -> None:
        if not words:
            return
        name, *rest = words
        if name not in _FORMS:
            raise unknown("directive", name, _FORMS)
        fewest, most, form = _FORMS[name]
        if not fewest <= len(rest) <= most:
            raise FaultError(f"write it as `#: {f'{name} {form}'.strip()}`")
        if any("\0" in word for word in rest):
            raise FaultError("a directive cannot hold a NUL character")
        self._line = line
        getattr(self, f"_{name}")(*rest)

    def finish(self) -> list[Scenario]:
        common, scenarios = self._common, list(self._named.values())
        if not scenarios:
            scenarios = [common]
        elif common.sweep is not None:
            if "sweep" in self._named:
                raise DirectiveError(common.sweep_line, "this makes an item named 'sweep', and so does a scenario")
            common.name, common.line = "sweep", common.sweep_line
            scenarios.append(common)
        for scenario in scenarios:
            for line, path, _ in scenario.files:
                if os.path.isabs(path) and not scenario.sandbox:
                    raise DirectiveError(line, f"{path!r} is not a relative path: an absolute one needs `#: sandbox`")
            if scenario.sandbox and scenario.confined:
                raise DirectiveError(scenario.sandbox.line, "a sandbox confines the script already: drop `#: confine`")
            if scenario.sweep is not None and scenario.faults:
                raise DirectiveError(scenario.sweep_line, "a sweep brings its own faults: give it a scenario with none")
        return scenarios

    def _scenario(self, name: str) -> None:
        if not name or "::" in name or not name.isprintable():
            raise FaultError(f"{name!r} cannot name a scenario")
        if name in self._named:
            raise FaultError(f"the scenario '{name}' is already on line {self._named[name].line}")
        self._now = self._named[name] = self._common.branch_off(name, self._line)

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
        self._now.stubs.append(parse_stub(words))

    def _fake(self, name: str, provider: str, count: str = "1") -> None:
        from ftsh_faults._internal import fake_values

        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            raise FaultError(f"{name!r} is not a variable's name")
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
        given = {name.replace("-", "_"): value for name, value in key_values(words).items()}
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


def _stays_inside(path: str) -> bool:
    return bool(path) and not os.path.isabs(path) and ".." not in PurePath(path).parts
