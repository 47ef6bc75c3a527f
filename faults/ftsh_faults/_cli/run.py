"""Run a program under faults."""

import argparse
import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import ftsh_faults._cli.shared as shared
from ftsh._internal import lacks_interpreter_line
from ftsh_faults._model.fault import command_name, parse_fault, parse_mount_fault, parse_stub
from ftsh_faults._report.destination import CALLS, check_destination
from ftsh_faults._run.execute import current_environment
from ftsh_faults._run.injector import Injector

_PROVED_NOTHING = 125


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--fault", action="append", default=[], metavar="'CMD KIND [option=value...]'", help="as in a directive")
    add(
        "--nfs", action="append", default=[], metavar="'PATH KIND [option=value...]'", help="make a folder a sick mount"
    )
    add("--spy", action="append", default=[], metavar="CMD", help="record a command's calls, and change nothing")
    add("--calls", metavar="FILE", help="write the calls that were seen, as JSON Lines")
    add("--clock", choices=("virtual", "real"), help="virtual skips `sleep` and `slow` (default: only under ftsh)")
    add("--virtual-time", dest="clock", action="store_const", const="virtual", help="the same as --clock virtual")
    shared.add_common(parser)


def main(arguments: argparse.Namespace) -> int:
    argv = shared.program_of(arguments)
    kinds = shared.each("--fault", arguments.fault, lambda words: words[1:2])
    registry = shared.registry_for(arguments, [kind for found in kinds for kind in found])
    faults = shared.each("--fault", arguments.fault, lambda words: parse_fault(registry, words))
    faults += shared.each("--nfs", arguments.nfs, parse_mount_fault)
    stubs = shared.each("--stub", arguments.stub, parse_stub)
    spied = [command_name(name) for name in arguments.spy]
    if arguments.calls:
        check_destination("--calls", Path(arguments.calls), CALLS)
        Path(arguments.calls).write_text("")
    environment = current_environment()
    with contextlib.closing(Injector(arguments.seed)) as injector:
        injector.go_live()
        for stub in stubs:
            injector.add_stub(stub)
        for name in spied:
            injector.spy(name)
        for fault in faults:
            injector.add_fault(fault, os.getcwd(), environment.get("PATH", os.defpath))
        injector.use_virtual_clock(arguments.clock and arguments.clock == "virtual")
        status = _run(argv, {"FTSH_SEED": str(arguments.seed)} | environment | injector.environment(environment))
        complaints = injector.complaints(lookups_unseen=True)
        if arguments.calls:
            records = ({"argv": c.argv, "cwd": c.cwd, "time": c.time, "fault": c.fault} for c in injector.calls())
            Path(arguments.calls).write_text("".join(json.dumps(record) + "\n" for record in records))
    for _, complaint in complaints:
        print(f"ftsh-faults: {complaint}", file=sys.stderr)
    return status or (_PROVED_NOTHING if complaints else 0)


def _run(argv: list[str], environment: dict[str, str]) -> int:
    """The program keeps the terminal and the standard streams, and gets the signals that are sent to us."""
    pending: list[int] = []
    child: subprocess.Popen[bytes] | None = None

    def pass_on(number: int, _: object) -> None:
        if child is None:
            pending.append(number)
        elif not (number in (signal.SIGINT, signal.SIGQUIT) and _has_the_keyboard()):
            child.send_signal(number)

    shared.on_fatal_signals(pass_on)
    try:
        program = shutil.which(argv[0], path=environment["PATH"])
        words = ["/bin/sh", program, *argv[1:]] if program and lacks_interpreter_line(program) else argv
        child = subprocess.Popen(words, env=environment, close_fds=False)
    except OSError as error:
        print(f"ftsh-faults: cannot run {argv[0]}: {error.strerror}", file=sys.stderr)
        return 127 if isinstance(error, FileNotFoundError) else 126
    for early in pending:
        child.send_signal(early)
    status = child.wait()
    return 128 - status if status < 0 else status


def _has_the_keyboard() -> bool:
    """Then Ctrl-C has reached the program already."""
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False
