"""Fail each of a program's calls in turn, and report the failures that it ignores."""

import argparse
import json
import sys
from pathlib import Path

import ftsh_faults._cli.shared as shared
import ftsh_faults._model.values as values
import ftsh_faults._sweep.options as asked
from ftsh._internal import ScriptError, read_source
from ftsh_faults._errors import FaultError
from ftsh_faults._model.fault import parse_fault
from ftsh_faults._model.registry import Registry
from ftsh_faults._report.destination import PAGE, SWEEP_JSON, check_destination
from ftsh_faults._report.page import render
from ftsh_faults._run.description import current_environment, without_ftsh_settings
from ftsh_faults._run.foreground import on_fatal_signals
from ftsh_faults._sweep.report import SweepReport, report_as_json
from ftsh_faults._sweep.sweep import sweep

_CLEAR_LINE = "\r\x1b[K"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, count = parser.add_argument, shared.checked(values.whole(1))
    add("--dir", default=".", metavar="D", help="the folder to run in (default: this one)")
    add("--kinds", action="append", metavar="KIND[:option=value],...", help="the faults to try (default: fail)")
    add("--only", action="append", default=[], metavar="CMD", help="fail only this command's calls")
    add("--skip", action="append", default=[], metavar="CMD", help="never fail this command")
    add("--check", metavar="CMD", help="a shell command that must pass in the copy after every run")
    add("--accept", action="append", default=[], metavar="'CMD [KIND] [args=GLOB]'", help="a known, harmless finding")
    add("--accept-file", action="append", default=[], metavar="FILE", help="the same, one to a line")
    add("--json", metavar="FILE", help="write every run as JSON")
    add("--html", metavar="FILE", help="write a table of calls by fault kind")
    add("-j", "--jobs", type=count, default=1, metavar="N", help="runs at a time")
    add("--timeout", type=shared.checked(values.seconds), metavar="SECS", help="real time after which a run is hung")
    add("--max-runs", type=count, default=asked.MAX_RUNS, metavar="N", help="(default: %(default)s)")
    add(
        "--max-size", type=count, default=asked.MAX_MEGABYTES, metavar="MB", help="of the folder (default: %(default)s)"
    )
    add(
        "--loop-sample",
        type=shared.checked(values.whole(0)),
        default=asked.LOOP_SAMPLE,
        metavar="N",
        help="calls to try in each loop, or 0 for all (default: %(default)s)",
    )
    add("--allow-write", action="append", default=[], metavar="PATH", help="let the runs write here too")
    add("--allow-network", action="store_true", help="let the runs use the machine's network")
    add("--as-root", action="store_true", help="be root inside the sandbox, with no power over the machine")
    add("--files", action="append", default=[], metavar="DIR", help="lay this tree over / before each run")
    add("--keep-home", action="store_true", help="keep HOME, which is otherwise an empty folder")
    add("--status", type=shared.checked(values.status), default=0, metavar="N", help="the status of a clean run")
    add("--unconfined", action="store_true", help="run with all your rights: an untested error path can do real harm")
    add("--replay", metavar="FAULT", help="repeat one run, as a finding's last line says")
    shared.add_common(parser)


def main(arguments: argparse.Namespace) -> int:
    options = _options(arguments)
    for flag, name, form in (("--json", arguments.json, SWEEP_JSON), ("--html", arguments.html, PAGE)):
        if name:  # find out now, and not after the last run
            check_destination(flag, Path(name), form)
    report = SweepReport(list(options.argv))
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:  # a second one must not break off the cleaning up
            raise KeyboardInterrupt

    on_fatal_signals(interrupt)
    try:
        sweep(options, report, _show_progress if sys.stderr.isatty() else None)
    except KeyboardInterrupt:
        report.interrupted = True
    finally:
        if sys.stderr.isatty():
            print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)
    print(report)
    if arguments.json:
        Path(arguments.json).write_text(json.dumps(report_as_json(report), indent=2) + "\n")
    if arguments.html:
        Path(arguments.html).write_text(render("Sweep", [], [(" ".join(options.argv), report)]), encoding="utf-8")
    return 128 + received[0] if received else int(bool(report.findings))


def _show_progress(report: SweepReport, total: int) -> None:
    line = f"run {len(report.runs)} of {total}, findings so far: {len(report.findings)}"
    print(_CLEAR_LINE + line, end="", file=sys.stderr, flush=True)


def _options(arguments: argparse.Namespace) -> asked.SweepOptions:
    argv, kinds = shared.program_of(arguments), arguments.kinds or ["fail"]
    replays = [arguments.replay] if arguments.replay else []
    named = [kind.partition(":")[0] for kind in asked.listed(kinds)]
    named += [kind for found in shared.each("--replay", replays, lambda words: words[1:2]) for kind in found]
    registry = shared.registry_for(arguments, named)
    same = (
        "check",
        "jobs",
        "timeout",
        "max_runs",
        "max_size",
        "loop_sample",
        "allow_write",
        "allow_network",
        "unconfined",
        "as_root",
        "files",
        "keep_home",
        "status",
        "trace",
    )
    return asked.SweepOptions(
        argv,
        registry,
        without_ftsh_settings(current_environment()),
        directory=arguments.dir,
        kinds=asked.read_kinds(registry, kinds),
        only=asked.listed(arguments.only),
        skip=asked.listed(arguments.skip),
        stubs=shared.stubs_of(arguments),
        accept=_acceptances(arguments, registry),
        seed=arguments.seed,
        replay=next(iter(shared.each("--replay", replays, lambda words: parse_fault(registry, words))), None),
        plugins=arguments.plugin,
        **{name: getattr(arguments, name) for name in same},
    )


def _acceptances(arguments: argparse.Namespace, registry: Registry) -> list[asked.Acceptance]:
    given = [("--accept", text) for text in arguments.accept]
    for path in arguments.accept_file:
        try:
            lines = enumerate(read_source(path).split("\n"), 1)
        except ScriptError as error:
            raise FaultError(str(error)) from None
        given += [(f"{path}:{n}:", line) for n, line in lines if line.strip() and not line.lstrip().startswith("#")]
    return [
        accepted
        for place, text in given
        for accepted in shared.each(place, [text], lambda words: asked.read_acceptance(registry, words))
    ]
