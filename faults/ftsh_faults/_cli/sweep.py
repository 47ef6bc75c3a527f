"""Fail each of a program's calls in turn, and report the failures that it ignores."""

import argparse
import json
import os
import sys
import textwrap
import time
from collections.abc import Callable
from pathlib import Path

import ftsh_faults._cli.shared as shared
import ftsh_faults._model.values as values
import ftsh_faults._sweep.options as asked
from ftsh._internal import ScriptError, read_source
from ftsh_faults._errors import FaultError
from ftsh_faults._model.fault import parse_fault
from ftsh_faults._model.kinds import ftsh_fault_kinds
from ftsh_faults._model.registry import Registry
from ftsh_faults._report.destination import FOUND_TESTS, PAGE, SARIF, SWEEP_JSON, ReportForm, check_destination
from ftsh_faults._report.found_tests import as_tests
from ftsh_faults._report.page import render
from ftsh_faults._report.sarif import as_sarif
from ftsh_faults._run.description import current_environment, without_ftsh_settings
from ftsh_faults._run.foreground import on_fatal_signals
from ftsh_faults._sweep.report import SweepReport, read_baseline, report_as_json
from ftsh_faults._sweep.sweep import sweep
from ftsh_faults._sweep.text import report_text

_CLEAR_LINE = "\r\x1b[K"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, count = parser.add_argument, shared.checked(values.whole(1))
    parser.formatter_class, parser.epilog = argparse.RawDescriptionHelpFormatter, _epilog()
    add("--deep", action="store_true", help="also try full disks, Ctrl-C, hangs and the script's own cd and writes")
    add("--strict", action="store_true", help="with --deep, exit 1 for notes too")
    add("--dir", default=".", metavar="D", help="the folder to run in (default: this one)")
    add("--kinds", action="append", metavar="KIND[:option=value],...", help="the faults to try (default: fail)")
    add("--only", action="append", default=[], metavar="CMD", help="fail only this command's calls")
    add("--skip", action="append", default=[], metavar="CMD", help="never fail this command")
    add("--check", metavar="CMD", help="a shell command that must pass in the copy after every run")
    add("--accept", action="append", default=[], metavar="'CMD [KIND] [args=GLOB]'", help="a known, harmless finding")
    add("--accept-file", action="append", default=[], metavar="FILE", help="the same, one to a line")
    add("--json", metavar="FILE", help="write every run as JSON")
    add("--html", metavar="FILE", help="write a page with the problems beside the source")
    add("--sarif", metavar="FILE", help="write the problems as SARIF 2.1.0")
    add("--write-tests", metavar="FILE.ftsh", help="write each error as a test that passes once it is mended")
    add("--baseline", metavar="REPORT.json", help="fail only on problems that this earlier report lacks")
    add("--ignore", action="append", default=[], metavar="GLOB", help="leave these paths out of the comparison")
    add("--budget", type=shared.checked(values.seconds), metavar="SECS", help="try the likeliest faults for so long")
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


def _epilog() -> str:
    kinds = textwrap.fill(f"kinds: {', '.join(kind.name for kind in ftsh_fault_kinds())}", subsequent_indent="  ")
    return f"{kinds}\n\nexample:\n  ftsh-faults sweep --deep --as-root --stub pg_dump -- ./nightly.sh"


def main(arguments: argparse.Namespace) -> int:
    options = _options(arguments)
    outputs = _outputs(arguments, options)
    for flag, (path, form, _) in outputs.items():  # find out now, and not after the last run
        check_destination(flag, path, form)
    report = SweepReport(list(options.argv))
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:  # a second one must not break off the cleaning up
            raise KeyboardInterrupt

    on_fatal_signals(interrupt)
    try:
        sweep(options, report, _ProgressLine() if sys.stderr.isatty() else None)
    except KeyboardInterrupt:
        report.interrupted = True
    finally:
        if sys.stderr.isatty():
            print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)
    in_colour = bool(os.environ.get("FORCE_COLOR")) or (sys.stdout.isatty() and os.environ.get("TERM") != "dumb")
    print(report_text(report, in_colour and not os.environ.get("NO_COLOR")))
    for path, _, text_of in outputs.values():
        path.write_text(text_of(report), encoding="utf-8", errors="surrogateescape")
    return 128 + received[0] if received else int(bool(report.findings))


def _outputs(
    arguments: argparse.Namespace, options: asked.SweepOptions
) -> dict[str, tuple[Path, ReportForm, Callable[[SweepReport], str]]]:
    def as_json(stored: object) -> str:
        return json.dumps(stored, indent=2) + "\n"

    writers: dict[str, tuple[str | None, ReportForm, Callable[[SweepReport], str]]] = {
        "--json": (arguments.json, SWEEP_JSON, lambda report: as_json(report_as_json(report))),
        "--html": (arguments.html, PAGE, lambda report: render("Sweep", [], [(" ".join(options.argv), report)])),
        "--sarif": (arguments.sarif, SARIF, lambda report: as_json(as_sarif(report, options.directory))),
        "--write-tests": (
            arguments.write_tests,
            FOUND_TESTS,
            lambda report: as_tests(report, options, arguments.write_tests),
        ),
    }
    return {flag: (Path(name), form, text_of) for flag, (name, form, text_of) in writers.items() if name}


class _ProgressLine:
    """Estimates the time left from the runs so far."""

    def __init__(self) -> None:
        self._began: float | None = None

    def __call__(self, report: SweepReport, total: int) -> None:
        self._began, done = self._began or time.monotonic(), len(report.runs)
        left = f", about {(time.monotonic() - self._began) / done * (total - done):.0f} s left" if done else ""
        line = f"run {done} of {total}, findings so far: {len(report.findings)}{left}"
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
        "deep",
        "strict",
        "ignore",
        "budget",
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
        baseline=read_baseline(arguments.baseline) if arguments.baseline else None,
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
