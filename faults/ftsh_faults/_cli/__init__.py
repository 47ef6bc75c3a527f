"""The `ftsh-faults` command."""

import argparse
import os
import sys
import warnings

import ftsh
import ftsh_faults._cli.doctor as doctor
import ftsh_faults._cli.report as report
import ftsh_faults._cli.run as run
import ftsh_faults._cli.sweep as sweep
from ftsh._internal import printable
from ftsh_faults._errors import FaultError, FuseUnavailable, SandboxUnavailable, SweepError, TracingUnavailable
from ftsh_faults._trace.hints import flags_to_escape

_WRONG_USAGE = 2
_INTERRUPTED = 130


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"ftsh-faults: warning: {str(message).removeprefix('ftsh: ')}", file=sys.stderr)


def main() -> None:
    if flags := flags_to_escape():  # a traced process cannot trace
        os.execv(sys.executable, [sys.executable, *flags, "-P", "-m", "ftsh_faults", *sys.argv[1:]])
    warnings.showwarning = _show_warning
    parser = argparse.ArgumentParser(prog="ftsh-faults", description="Inject faults into any program.")
    parser.add_argument("--version", action="version", version=f"ftsh-faults {ftsh.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (run, sweep, report, doctor):
        command = commands.add_parser(
            module.__name__.rpartition(".")[2], help=module.__doc__, description=module.__doc__
        )
        module.add_arguments(command)
        command.set_defaults(main=module.main)
    arguments = parser.parse_args()
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="surrogateescape")
    try:
        sys.exit(arguments.main(arguments))
    except (FaultError, FuseUnavailable, SandboxUnavailable, SweepError, TracingUnavailable) as error:
        message = str(error)
    except OSError as error:
        message = printable(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    print(f"ftsh-faults: {message}", file=sys.stderr)
    sys.exit(_WRONG_USAGE)
