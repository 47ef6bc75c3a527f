"""Run a program under faults."""

import argparse
import contextlib
import json
import os
import sys
import warnings
from pathlib import Path

import ftsh_faults._cli.shared as shared
from ftsh._internal import printable
from ftsh_faults._errors import FaultError
from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.fault import (
    parse_disk_fault,
    parse_fault,
    parse_mount_fault,
    parse_net_fault,
)
from ftsh_faults._model.stubs import Spy, parse_spy
from ftsh_faults._model.tape import tape_text
from ftsh_faults._model.words import split_words
from ftsh_faults._report.destination import CALLS, TAPE, check_destination
from ftsh_faults._run.description import Run, current_environment
from ftsh_faults._run.foreground import run_in_foreground
from ftsh_faults._run.injector import Injector
from ftsh_faults._run.recorder import Recorder
from ftsh_faults._trace.support import why_no_tracing

_PROVED_NOTHING = 125


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--fault", action="append", default=[], metavar="'CMD KIND [option=value...]'", help="as in a directive")
    add(
        "--nfs", action="append", default=[], metavar="'PATH KIND [option=value...]'", help="make a folder a sick mount"
    )
    add("--disk", action="append", default=[], metavar="'PATH full|readonly|eio [option=value...]'", help="a sick disk")
    add("--net", action="append", default=[], metavar="'refused|unreachable|hang [port=N]'", help="a dead network")
    add("--spy", action="append", default=[], metavar="'CMD [stdin=read]'", help="note its calls, and change nothing")
    add("--record", metavar="TAPE", help="save what the spied calls did, for --tape")
    add("--calls", metavar="FILE", help="write the calls that were seen, as JSON Lines")
    add("--clock", choices=("virtual", "real"), help="virtual skips all waiting (default: only under ftsh)")
    add("--virtual-time", dest="clock", action="store_const", const="virtual", help="the same as --clock virtual")
    shared.add_common(parser)


def main(arguments: argparse.Namespace) -> int:
    argv = shared.program_of(arguments)
    kinds = shared.each("--fault", arguments.fault, lambda words: words[1:2])
    registry = shared.registry_for(arguments, [kind for found in kinds for kind in found])
    faults = shared.each("--fault", arguments.fault, lambda words: parse_fault(registry, words))
    faults += shared.each("--nfs", arguments.nfs, parse_mount_fault)
    faults += shared.each("--disk", arguments.disk, parse_disk_fault)
    faults += shared.each("--net", arguments.net, parse_net_fault)
    stubs = shared.stubs_of(arguments)
    spies = [parse_spy(split_words(text) if " stdin=" in text else [text]) for text in arguments.spy]
    recorder = _recorder(arguments, spies) if arguments.record else None
    if arguments.calls:
        check_destination("--calls", Path(arguments.calls), CALLS)
        Path(arguments.calls).write_text("")
    environment = current_environment()
    with contextlib.closing(Injector(arguments.seed, arguments.trace)) as injector:
        injector.go_live()
        for stub in stubs:
            injector.add_stub(stub)
        for spy in spies:
            injector.add_spy(spy)
        injector.plan.recorded.update(spy.command for spy in spies if recorder)
        for fault in faults:
            injector.add_fault(fault, os.getcwd(), environment.get("PATH", os.defpath))
        injector.use_virtual_clock(arguments.clock and arguments.clock == "virtual")
        status = run_in_foreground(
            injector, Run(argv, os.curdir, environment, timeout=None, follows_sources=False, recorder=recorder)
        )
        complaints = injector.complaints(lookups_unseen=True)
        if arguments.calls:
            Path(arguments.calls).write_text("".join(map(_json_line, injector.declared_calls())))
    if recorder:
        Path(arguments.record).write_text(tape_text(recorder.tape(os.getcwd())))
        if paths := list(recorder.out_of_reach):
            more = f" and {len(paths) - 1} more" if paths[1:] else ""
            warnings.warn(
                printable(f"the tape lacks {paths[0]}{more}, to which no argument of the call leads"), stacklevel=1
            )
    for _, complaint in complaints:
        print(f"ftsh-faults: {complaint}", file=sys.stderr)
    return status or (_PROVED_NOTHING if complaints else 0)


def _recorder(arguments: argparse.Namespace, spies: list[Spy]) -> Recorder:
    if not spies:
        raise FaultError("--record saves the calls of spied commands: name each with --spy CMD")
    if reason := why_no_tracing() if arguments.trace else "--no-trace was given":
        raise FaultError(f"--record needs the tracer, to see which files a call writes, but {reason}")
    check_destination("--record", Path(arguments.record), TAPE)
    return Recorder([spy.command for spy in spies])


def _json_line(call: CallRecord) -> str:
    parent = call.parent.argv if call.parent else None
    fields = {"argv": call.argv, "cwd": call.cwd, "time": call.time, "fault": call.fault}
    return json.dumps(fields | {"status": call.status, "parent": parent}) + "\n"
