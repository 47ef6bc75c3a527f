"""Running a sweep: clean runs first, then one run for each call and kind."""

import os
import queue
import shlex
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack

from ftsh._internal import printable
from ftsh_faults._errors import SweepError
from ftsh_faults._model.fault import Fault, command_fault
from ftsh_faults._model.words import join_words
from ftsh_faults._sweep.clean import objection
from ftsh_faults._sweep.differences import Verdict, judge
from ftsh_faults._sweep.options import SweepOptions, SweptKind
from ftsh_faults._sweep.report import FINDINGS, SweepReport, SweepRun
from ftsh_faults._sweep.targets import Target, choose, describe, error_status, find_targets, unmatched_names
from ftsh_faults._sweep.trial import Trial, Worker

_CLEAN_TIMEOUT = 600.0
_SPARE_TIME, _SLOWDOWN = 10.0, 10
_SHORT_DELAY = 0.5

Progress = Callable[[SweepReport, int], None]


def sweep(options: SweepOptions, report: SweepReport | None = None, progress: Progress | None = None) -> SweepReport:
    """`report` is filled as the runs end, so that it holds what was found if the sweep is interrupted."""
    report = SweepReport(list(options.argv)) if report is None else report
    _check_feasible(options)
    with ExitStack() as cleanup:
        _Sweep(options, cleanup).run(report, progress or (lambda report, total: None))
    return report


def _check_feasible(options: SweepOptions) -> None:
    if not os.path.isdir(options.directory):
        raise SweepError(f"{options.directory} is not a folder")
    for path in options.allow_write:
        if not os.path.exists(path):
            raise SweepError(f"--allow-write {path}: there is no such file or folder")


class _Sweep:
    def __init__(self, options: SweepOptions, cleanup: ExitStack) -> None:
        self._options = options
        self._cleanup = cleanup
        self._workers: list[Worker] = []
        self._free: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        self._cleans: list[Trial] = []
        self._timeout = options.timeout or _CLEAN_TIMEOUT

    def run(self, report: SweepReport, progress: Progress) -> None:
        options, worker = self._options, self._new_worker()
        began = time.monotonic()
        self._cleans = [self._clean_run(worker), self._clean_run(worker)]
        self._timeout = options.timeout or _SPARE_TIME + _SLOWDOWN * (time.monotonic() - began) / 2
        if options.replay:
            report.runs.append(self._replay(worker, options.replay))
            return
        found = find_targets(self._observe(worker), self._cleans, options)
        targets, report.left_out = choose(found, options)
        cases = [(target, kind) for target in targets for kind in options.kinds]
        if len(cases) > options.max_runs:
            raise SweepError(
                f"the sweep needs {len(cases)} runs, and the cap is {options.max_runs}. "
                "Narrow it with --only or --skip, or raise --max-runs."
            )
        report.left_out += unmatched_names(found, options)
        for _ in range(min(options.jobs, len(cases)) - 1):
            self._new_worker()
        self._run_cases(cases, report, progress)
        if not report.runs:
            reasons = report.left_out if found else ["the program made no call, so there was nothing to fail"]
            raise SweepError("\n  ".join(["the sweep made no run, so it shows nothing:", *reasons]))

    def _new_worker(self) -> Worker:
        self._workers.append(worker := Worker(self._options))
        self._cleanup.callback(worker.close)
        self._free.put(worker)
        return worker

    def _run_cases(self, cases: list[tuple[Target, SweptKind]], report: SweepReport, progress: Progress) -> None:
        done: dict[int, SweepRun] = {}
        with ThreadPoolExecutor(len(self._workers)) as pool:
            try:
                futures: dict[Future[SweepRun | None], int] = {
                    pool.submit(self._run_case, *case): index for index, case in enumerate(cases)
                }
                progress(report, len(cases))
                for future in as_completed(futures):
                    if run := future.result():
                        done[futures[future]] = run
                        report.runs = [done[index] for index in sorted(done)]
                    else:
                        target = cases[futures[future]][0]
                        report.left_out.append(printable(f"{describe(target)}: it is not made in every run"))
                    progress(report, len(cases))
            except BaseException:
                pool.shutdown(wait=False, cancel_futures=True)
                for worker in self._workers:
                    worker.interrupt()
                raise

    def _clean_run(self, worker: Worker) -> Trial:
        trial = worker.run(None, self._timeout)
        if problem := objection(trial, self._options, worker.has_sandbox):
            raise SweepError(problem)
        return trial

    def _observe(self, worker: Worker) -> Trial:
        """A run that also learns each call's status and line. Tracing lines can disturb a bash script."""
        if worker.is_traced:
            return self._cleans[0]
        trial = worker.run(None, self._timeout, observe=True, report_lines=True)
        made = [Counter(call.command for call in run.calls) for run in (trial, *self._cleans)]
        if trial.result.status != self._options.status or made[0] not in made[1:]:
            trial = worker.run(None, self._timeout, observe=True)
        return trial

    def _run_case(self, target: Target, kind: SweptKind) -> SweepRun | None:
        command, options = target.call.command, dict[str, object](kind.options)
        if kind.name in ("fail", "partial") and (status := error_status(command)):
            options.setdefault("status", status)
        worker = self._free.get()
        try:
            for selector in target.selectors:
                fault = command_fault(self._options.registry, command, kind.name, options | selector)
                if (trial := worker.run(fault, self._timeout)).fired:
                    verdict = self._confirmed(worker, fault, trial)
                    return self._record(fault, trial, verdict, target.call.argv, target.number, target.location)
            return None
        finally:
            self._free.put(worker)

    def _replay(self, worker: Worker, fault: Fault) -> SweepRun:
        trial = worker.run(fault, self._timeout)
        own = [call for call in trial.calls if call.command == fault.target]
        if not (hit := next((call for call in own if call.fault), None)):
            raise SweepError(f"the fault `{fault}` never fired: the program no longer makes that call")
        location = trial.location(hit)
        return self._record(fault, trial, self._confirmed(worker, fault, trial), hit.argv, own.index(hit) + 1, location)

    def _confirmed(self, worker: Worker, fault: Fault, trial: Trial) -> Verdict:
        """Replay a finding between two more clean runs, which show what else varies just now.

        In the second, the call is held back until all else waits, which shows what depends on its timing.
        """
        has_check = bool(self._options.check)
        if (verdict := judge(trial, self._cleans, has_check)).name not in FINDINGS:
            return verdict
        selector = {"args": fault.selectors.args, "on": fault.selectors.on, "seconds": _SHORT_DELAY}
        delay = command_fault(self._options.registry, fault.target, "slow", selector)
        before, replay, after = (worker.run(one, self._timeout) for one in (None, fault, delay))
        cleans = [*self._cleans, *(run for run in (before, after) if run.result.status == self._options.status)]
        verdicts = [judge(run, cleans, has_check) for run in (replay, trial) if run.fired]
        return next((verdict for verdict in verdicts if verdict.name not in FINDINGS), verdicts[0])

    def _record(
        self, fault: Fault, trial: Trial, verdict: Verdict, argv: list[str], number: int, location: str | None
    ) -> SweepRun:
        options, kind = self._options, fault.kind.name
        accepted = verdict.name in FINDINGS and any(
            known.covers([fault.target, *argv[1:]], kind) for known in options.accept
        )
        narrowed = [] if fault.selectors.args is None else [f"args={fault.selectors.args}"]
        acceptance = join_words([fault.target, kind, *narrowed])
        return SweepRun(
            command=fault.target,
            call=number,
            argv=argv,
            kind=kind,
            verdict=verdict.name,
            status=None if trial.hung else trial.result.status,
            differences=verdict.differences,
            replay=options.replay_command(fault),
            location=location,
            fault=" ".join(word for word in fault.words[1:] if not word.startswith(("args=", "on="))),
            accepted=accepted,
            accept=f"#: accept {acceptance}" if options.replay_prefix else f"--accept {shlex.quote(acceptance)}",
        )
