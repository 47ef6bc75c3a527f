"""From the description of a run to the job that carries it out."""

import os
from collections.abc import Sequence

import ftsh_faults._sandbox.landlock as landlock
from ftsh._internal import PROCESSES, Task, program_task, script_task
from ftsh_faults._run.description import Run
from ftsh_faults._run.injector import Injector
from ftsh_faults._run.supervisor import Supervision
from ftsh_faults._trace.calibration import line_offsets
from ftsh_faults._trace.hints import flags_to_escape
from ftsh_faults._trace.orders import SickFolder, TraceOrders

# A testbed inside a traced run has left that tracer behind. These shims still bring it the outer one's faults.
OUTER_SHIMS = (
    f"{os.environ['FTSH_FAULTS_DIR']}/shims" if flags_to_escape() and "FTSH_FAULTS_DIR" in os.environ else None
)


def trace_orders(injector: Injector, run: Run) -> TraceOrders | None:
    """None if the run needs no tracer, or can have none."""
    injector.plan.folder = os.path.realpath(run.cwd)
    virtual = injector.dispatcher.virtual if run.virtual is None and injector.is_live else run.virtual
    if not (
        injector.spied
        or injector.plan.armed
        or virtual
        or run.confinement
        or run.sandbox
        or run.wants_all_calls
        or run.wants_coverage
    ):
        return None
    if not injector.can_trace():
        return None
    injector.go_live()
    injector.has_traced = True
    sick = [
        SickFolder(armed.folder, armed.fault.backend, armed.fault.stage)
        for armed in injector.plan.armed
        if armed.folder and armed.fault.backend in ("default", "disk")
    ]
    is_isolated = bool(run.sandbox and not (run.sandbox.blueprint.network or run.sandbox.blueprint.writable))
    # Foreseeable random bytes must never reach anything real.
    repetition = run.repetition if is_isolated else None
    operations = injector.plan.operations(run.lists_operations)
    return TraceOrders(
        injector.private,
        injector.commands(skips_first=not run.is_own_call),
        virtual=False if virtual is None and not injector.plan.armed else virtual,
        is_isolated=is_isolated,
        wall_shift=repetition.start - injector.clock.wall_time() if repetition else 0.0,
        random_seed=repetition.seed if repetition else None,
        skipped_pids=repetition.skipped_pids if repetition else 0,
        operations=operations,
        follows_data=run.is_studied,
        counts_writes=run.is_studied or any(armed.fault.awaits_writes for armed in injector.plan.armed),
        reports_refusals=run.confinement is not None,
        may_escape=not (run.sandbox or run.confinement),
        line_offsets=line_offsets(),
        follows_sources=run.follows_sources,
        counts_commands=run.wants_coverage,
        records=run.recorder is not None,
        sick_folders=tuple(dict.fromkeys(sick)),
        has_net_faults="connect" in operations or any(armed.fault.backend == "net" for armed in injector.plan.armed),
        fuse_folders=injector.fuse_folders,
    )


def environment_for(injector: Injector, given: dict[str, str], traced: bool) -> dict[str, str]:
    environment = {"FTSH_SEED": str(injector.plan.seed)} | given
    if OUTER_SHIMS:
        environment["PATH"] = os.pathsep.join([OUTER_SHIMS, environment.get("PATH", os.defpath)])
    return environment | injector.environment(environment, traced)


def task_for(injector: Injector, run: Run, trace: TraceOrders | None, number: int, records: Sequence[str]) -> Task:
    """`records` are the files for the log and the events."""
    settings = {"FTSH_LOG_FILE": records[0], "FTSH_FAULTS_EVENTS": records[1], "FTSH_LOG_LEVEL": str(PROCESSES)}
    settings |= {"FTSH_FAULTS_SANDBOX": "1"} if run.sandbox else {}
    environment = environment_for(injector, {**run.environment, **settings, **run.overrides}, trace is not None)
    if run.script is None:
        task = program_task(run.args, run.cwd, environment)
    else:
        task = script_task(run.script, run.args, run.cwd, environment, run.options)
    task = task._replace(preview=run.preview, contained=True, scratch="" if injector.fuse_folders else injector.private)
    written = (*records, *[f"{injector.private}/channel"] * injector.is_live)
    confinement = landlock.Entry(run.confinement, written) if run.confinement else None
    if not (trace or run.sandbox):
        return task._replace(prepare=confinement, may_linger=run.may_linger)
    sandbox = run.sandbox.entry() if run.sandbox else None
    supervision = Supervision(number, injector.private, trace, sandbox, confinement)
    if task.is_program and not (sandbox or confinement):
        return task._replace(runner=supervision.run_program)
    return task._replace(prepare=supervision)
