"""The `ftsh-faults` command."""

import argparse
import sys

import ftsh
import ftsh_faults._cli.report as report
import ftsh_faults._cli.run as run
import ftsh_faults._cli.sweep as sweep
from ftsh._internal import printable
from ftsh_faults._errors import FaultError, FuseUnavailable, SweepError

_WRONG_USAGE = 2
_INTERRUPTED = 130


def main() -> None:
    parser = argparse.ArgumentParser(prog="ftsh-faults", description="Inject faults into any program.")
    parser.add_argument("--version", action="version", version=f"ftsh-faults {ftsh.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (run, sweep, report):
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
    except (FaultError, FuseUnavailable, SweepError) as error:
        message = str(error)
    except OSError as error:
        message = printable(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    print(f"ftsh-faults: {message}", file=sys.stderr)
    sys.exit(_WRONG_USAGE)
