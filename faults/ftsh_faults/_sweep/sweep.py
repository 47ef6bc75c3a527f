"""Running a sweep: clean runs first, then one run for each call and fault."""

import os
import queue
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from ftsh._internal import printable
from ftsh_faults._errors import SweepError
from ftsh_faults._model.fault import Fault, command_fault
from ftsh_faults._run.description import Repetition
from ftsh_faults._sweep.cases import Case, cases_for, promise
from ftsh_faults._sweep.clean import objection
from ftsh_faults._sweep.differences import masked_names, was_retried
from ftsh_faults._sweep.judge import judge
from ftsh_faults._sweep.norm import Norm
from ftsh_faults._sweep.options import SweepOptions
from ftsh_faults._sweep.problems import Findings
from ftsh_faults._sweep.report import SweepReport
from ftsh_faults._sweep.targets import Target, choose, describe, find_targets, unmatched_names
from ftsh_faults._sweep.trial import Setting, Trial, Worker
from ftsh_faults._sweep.verdict import Verdict

_CLEAN_TIMEOUT = 600.0
_SPARE_TIME, _SLOWDOWN = 10.0, 10
_HANG_HURRY = 4  # a thread that polls keeps a hang from looking like a deadlock, and then only time tells
_SHORT_DELAY = 0.5
_OTHER_TIME, _OTHER_PIDS = 1.0, 3
_NO_RUN = "the sweep made no run, so it shows nothing:"
_BUDGET_SPENT = "the budget was spent on the clean runs"

Progress = Callable[[SweepReport, int], None]
_Outcome = tuple[Fault, Trial, Verdict]


def sweep(options: SweepOptions, report: SweepReport | None = None, progress: Progress | None = None) -> SweepReport:
    """`report` is filled as the runs end, so that it holds what was found if the sweep is interrupted."""
    report = SweepReport(list(options.argv)) if report is None else report
    report.deep, report.strict = options.deep, options.strict or not options.deep
    _check_feasible(options)
    with ExitStack() as cleanup:
        _Sweep(options, report, cleanup).run(progress or (lambda report, total: None))
    return report


def _check_feasible(options: SweepOptions) -> None:
    if not os.path.isdir(options.directory):
        raise SweepError(f"{options.directory} is not a folder")
    for path in options.allow_write:
        if not os.path.exists(path):
            raise SweepError(f"--allow-write {path}: there is no such file or folder")


class _Sweep:
    """Hands the cases to its workers, and makes sure of each problem once."""

    def __init__(self, options: SweepOptions, report: SweepReport, cleanup: ExitStack) -> None:
        self._options = options
        self._report = report
        self._cleanup = cleanup
        self._workers: list[Worker] = []
        self._free: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        self._deadline = time.monotonic() + (options.budget or float("inf"))
        self._setting = Setting(options.timeout or _CLEAN_TIMEOUT, Repetition(int(time.time()), options.seed))
        self._findings = Findings(options, report)
        self._confirmed: set[tuple[object, ...]] = set()

    def run(self, progress: Progress) -> None:
        options, report, worker = self._options, self._report, self._new_worker()
        try:
            self._learn(worker)
            if options.replay and self._replay(worker, options.replay):
                return
            studied = self._observe(worker)
        except TimeoutError:
            raise SweepError(f"{_NO_RUN}\n  {_BUDGET_SPENT}") from None
        found = find_targets(studied, self._norm.cleans, options)
        targets, report.left_out = choose(found, options)
        cases = cases_for(targets, studied, options, self._norm.is_remote)
        if options.replay:
            cases = self._cases_like(options.replay, cases)
        report.left_out += unmatched_names(found, options)
        if options.deep and not worker.is_traced:
            report.left_out.append("full disks, Ctrl-C and the script's own operations: they need the tracer")
        own = _shard(cases, *options.shard)
        if len(own) > options.max_runs and not options.budget:
            raise SweepError(
                f"the sweep needs {len(own)} runs, and the cap is {options.max_runs}. "
                "Narrow it with --only or --skip, or raise --max-runs."
            )
        for _ in range(min(options.jobs, len(own)) - 1):
            self._new_worker()
        self._run_cases(own, progress)
        if not report.runs and (own or not cases):
            reasons = report.left_out if found else ["the program made no call, so there was nothing to fail"]
            reasons += [_BUDGET_SPENT] * bool(report.untried)
            raise SweepError("\n  ".join([_NO_RUN, *reasons]))

    def _new_worker(self) -> Worker:
        worker = Worker(self._options, sandbox_is_proven=any(other.has_sandbox for other in self._workers))
        self._workers.append(worker)
        self._cleanup.callback(worker.close)
        self._free.put(worker)
        return worker

    def _learn(self, worker: Worker) -> None:
        """The second clean run has another time and other pids, which shows what depends on those."""
        options, usual, began = self._options, self._setting.repetition, time.monotonic()
        setting = replace(self._setting, lists_operations=options.deep)
        varied = replace(usual, start=usual.start + _OTHER_TIME, skipped_pids=_OTHER_PIDS)
        first = self._clean_run(worker, replace(setting, is_studied=options.deep))
        took = time.monotonic() - began
        self._setting = replace(self._setting, timeout=options.timeout or _SPARE_TIME + _SLOWDOWN * took)
        second = self._in_time(worker.run_again, self._later()) if options.deep else None
        self._norm = Norm(options, [first, self._clean_run(worker, replace(setting, repetition=varied))], second)
        self._report.masked = masked_names(self._norm.cleans)

    def _later(self) -> Setting:
        usual = self._setting.repetition
        return replace(
            self._setting, repetition=replace(usual, start=time.time(), seed=usual.seed + 1, skipped_pids=_OTHER_PIDS)
        )

    def _clean_run(self, worker: Worker, setting: Setting) -> Trial:
        trial = self._in_time(partial(worker.run, None), setting)
        if problem := objection(trial, self._options, worker.has_sandbox):
            raise SweepError(problem)
        return trial

    def _observe(self, worker: Worker) -> Trial:
        """A run that also learns each call's status and line. With no tracer, that can disturb a bash script."""
        if worker.is_traced:
            return self._norm.cleans[0]
        run = partial(worker.run, None)
        setting = replace(self._setting, observe=True, lists_operations=True, is_studied=True)
        trial = self._in_time(run, replace(setting, report_lines=True))
        made = [Counter(call.command for call in run.calls) for run in (trial, *self._norm.cleans)]
        if trial.result.status != self._options.status or made[0] not in made[1:]:
            trial = self._in_time(run, setting)
        return trial

    def _run_cases(self, cases: list[Case], progress: Progress) -> None:
        order = {id(case): float(index) for index, case in enumerate(cases)}
        if self._options.budget:
            cases = sorted(cases, key=lambda case: promise(case, self._norm.is_remote(case.target.call)))
        with ThreadPoolExecutor(len(self._workers)) as pool:
            try:
                running = {pool.submit(self._run_case, case): case for case in cases}
                while running:
                    progress(self._report, len(self._report.runs) + len(running))
                    for future in wait(running, return_when=FIRST_COMPLETED).done:
                        case = running.pop(future)
                        if follower := self._take(case, future, order[id(case)]):
                            order[id(follower)] = order[id(case)] + 0.5
                            running[pool.submit(self._run_case, follower)] = follower
            except BaseException:
                pool.shutdown(wait=False, cancel_futures=True)
                for worker in self._workers:
                    worker.interrupt()
                raise

    def _take(self, case: Case, future: Future[_Outcome | None], position: float) -> Case | None:
        """Record how a case went, and give the one that follows from it."""
        target = case.target
        try:
            outcome = future.result()
        except TimeoutError:
            self._report.untried.append(printable(f"{case.kind} on {describe(target)}"))
            return None
        if not outcome:
            self._report.left_out.append(printable(f"{describe(target)}: it is not made in every run"))
            return None
        fault, trial, verdict = outcome
        self._findings.add(position, fault, trial, verdict, target.call.argv, target.number, target.location)
        is_once = self._options.deep and case.kind == "fail" and not case.is_lasting
        return case.lasting() if is_once and was_retried(trial, self._norm.cleans) else None

    def _run_case(self, case: Case) -> _Outcome | None:
        """Raises TimeoutError once the budget is spent."""
        worker = self._free.get()
        try:
            for fault in case.faults(self._options):
                if (trial := self._run_in_time(worker, fault)).fired:
                    return fault, trial, self._verdict(worker, fault, trial, case.target.location)
            return None
        finally:
            self._free.put(worker)

    def _run_in_time(self, worker: Worker, fault: Fault | None) -> Trial:
        timeout = self._setting.timeout
        if fault and fault.kind.name == "hang" and self._options.deep and not self._options.timeout:
            timeout /= _HANG_HURRY
        return self._in_time(partial(worker.run, fault), replace(self._setting, timeout=timeout))

    def _in_time(self, run: Callable[[Setting], Trial], setting: Setting) -> Trial:
        """Raises TimeoutError if the budget ends first."""
        if (left := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError
        trial = run(replace(setting, timeout=min(setting.timeout, left)))
        if trial.ending.timed_out_at and left < setting.timeout:
            raise TimeoutError
        return trial

    def _replay(self, worker: Worker, fault: Fault) -> bool:
        if not (trial := worker.run(fault, self._setting)).hits:
            return False
        hit = trial.hits[0]
        number = [call for call in (*trial.calls, *trial.operations) if call.command == hit.command].index(hit) + 1
        verdict = self._verdict(worker, fault, trial, trial.location(hit))
        self._findings.add(0, fault, trial, verdict, hit.argv, number, trial.location(hit))
        return True

    def _cases_like(self, fault: Fault, cases: list[Case]) -> list[Case]:
        """A mended script may give the command other arguments, so then each of its calls gets the fault."""
        own = [case for case in cases if case.target.call.command == fault.target]
        targets: dict[int, Target] = {id(case.target): case.target for case in own}
        if not own:
            raise SweepError(f"the fault `{fault}` never fired: the program no longer makes that call")
        self._report.left_out.append(f"the fault `{fault}` never fired, so each call of that command got its kind")
        given = {
            name: value for name, _, value in (word.partition("=") for word in fault.words[2:]) if name in fault.options
        }
        return [case for case in own if case.kind == fault.kind.name] or [
            Case(target, fault.kind.name, given) for target in targets.values()
        ]

    def _verdict(self, worker: Worker, fault: Fault, trial: Trial, location: str | None) -> Verdict:
        def judged(norm: Norm, trial: Trial) -> Verdict:
            return judge(norm, trial, lambda: self._in_time(worker.run_again, self._later()))

        verdict = judged(self._norm, trial)
        key = verdict.name, verdict.severity, verdict.cause or location or fault
        is_certain = verdict.is_certain and (self._confirmed or verdict.name == "hung")
        if not verdict.severity or is_certain or key in self._confirmed:
            return verdict
        norm = self._wider_norm(worker, fault, trial)
        if (replay := self._run_in_time(worker, fault)).fired and not (again := judged(norm, replay)).severity:
            return again
        self._confirmed.add(key)
        return again if replay.fired else verdict

    def _wider_norm(self, worker: Worker, fault: Fault, trial: Trial) -> Norm:
        """It knows one more clean run, in which the call is held back until all else waits.

        That shows what depends on the call's timing.
        """
        selector = {"args": fault.selectors.args, "on": fault.selectors.on, "seconds": _SHORT_DELAY}
        is_own = trial.hits[0].is_operation
        delay = None if is_own else command_fault(self._options.registry, fault.target, "slow", selector)
        extra = self._run_in_time(worker, delay)
        is_clean = extra.result.status == self._options.status and not extra.hung
        return Norm(self._options, [*self._norm.cleans, *[extra] * is_clean], self._norm.second)


def _shard(cases: list[Case], index: int, count: int) -> list[Case]:
    """The cases of one line stay together, so that it is one problem. Sorting gives every host the same parts."""

    def line_of(case: Case) -> str:
        return case.target.location or case.target.call.command

    own = set(sorted({line_of(case) for case in cases})[index::count])
    return [case for case in cases if line_of(case) in own]
