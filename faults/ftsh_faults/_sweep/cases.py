"""Which faults to try on each call, and in what order."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.fault import Fault, command_fault
from ftsh_faults._sweep.options import SweepOptions
from ftsh_faults._sweep.targets import Target, error_status
from ftsh_faults._sweep.trial import Trial

_OWN_LIMIT = re.compile(r"(?i)--?(?!-|connect|dns)[\w-]*(?:timeout|max-time|deadline)")
_SHORT_LIMITS = {"curl": r"-[a-zA-Z]*m\d*", "wget": r"-T\d*", "nc": r"-[a-z]*w\d*", "ping": r"-[wWc]\d*"}
_LIKELIEST_FIRST = ("fail", "disk-full", "hang", "interrupt")


@dataclass(frozen=True)
class Case:
    target: Target
    kind: str
    options: Mapping[str, object] = field(default_factory=dict)
    is_lasting: bool = False

    def faults(self, sweep: SweepOptions) -> Iterator[Fault]:
        """One for each way to pick the call, the most exact first."""
        command, options = self.target.call.command, dict(self.options)
        if self.kind in ("fail", "partial") and (status := error_status(command)):
            options.setdefault("status", status)
        for selector in map(dict, self.target.selectors):
            if self.is_lasting:
                selector["after"] = int(str(selector.pop("on"))) - 1
            yield command_fault(sweep.registry, command, self.kind, options | selector)

    def lasting(self) -> "Case":
        return replace(self, is_lasting=True)


def cases_for(
    targets: list[Target], studied: Trial, options: SweepOptions, is_remote: Callable[[CallRecord], bool]
) -> list[Case]:
    """Of the calls in a loop, only the first and the last get the deep faults."""
    alike: dict[object, list[Target]] = {}
    for target in targets:
        alike.setdefault(target.group, []).append(target)
    cases = []
    for target in targets:
        call, group = target.call, alike[target.group]
        is_own = call.is_operation or call.is_builtin
        own = [] if is_own else [Case(target, kind.name, kind.options) for kind in options.kinds]
        is_inner = target.is_in_loop and target not in (group[0], group[-1])
        if options.deep and not is_inner:
            deep = _own_cases(target, studied) if is_own else _deep_cases(target, studied, is_remote(call))
            own += [case for case in deep if case not in own]
        cases += own
    return cases


def _own_cases(target: Target, studied: Trial) -> Iterator[Case]:
    call = target.call
    if call.command != ">" or not _is_made_earlier(call, studied):
        yield Case(target, "fail")
    if call.written:
        yield Case(target, "disk-full", {"bytes": call.written // 2})
    if call.command == "connect":
        yield Case(target, "hang")


def _is_made_earlier(redirection: CallRecord, studied: Trial) -> bool:
    """A file that the run has just made can be opened. It is the writing that may fail."""
    name = studied.named[redirection][0]
    uses = [use for use in studied.uses if use.how != "read" and use.paths[-1] == name]
    return sum(use.time <= redirection.time for use in uses) > 1 or any(
        use.how == "make" and not use.by.is_operation for use in uses
    )


def _deep_cases(target: Target, studied: Trial, is_remote: bool) -> Iterator[Case]:
    call = target.call
    if not studied.ending.was_traced:
        yield from [Case(target, "hang")] * (is_remote and not _has_own_limit(call))
        return
    is_part = call in studied.places and studied.places[call].is_inherited and not is_remote
    if call.written and not is_part:
        yield Case(target, "disk-full", {"bytes": call.written // 2})
        yield Case(target, "interrupt", {"bytes": call.written // 2})
    if not is_part:
        yield Case(target, "interrupt")
    if is_remote and not _has_own_limit(call):
        yield Case(target, "hang")


def _has_own_limit(call: CallRecord) -> bool:
    """The stand-in that hangs would not heed an option such as `--max-time`, and the real program does."""
    short = _SHORT_LIMITS.get(call.command, "(?!)")
    return any(_OWN_LIMIT.match(word) or re.fullmatch(short, word) for word in call.argv[1:])


def promise(case: Case, is_remote: bool) -> tuple[bool, int, bool]:
    """For sorting: the lower, the likelier to find something."""
    call = case.target.call
    rank = _LIKELIEST_FIRST.index(case.kind) if case.kind in _LIKELIEST_FIRST else 1
    return case.target.is_in_loop and case.target.number > 1, rank, not (is_remote or call.written or call.is_operation)
