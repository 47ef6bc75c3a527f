"""`python -m ftsh`, and the entry point of the `ftsh` command."""

import gc
import signal
import sys


def main() -> None:
    gc.disable()  # start-up makes no garbage worth the search
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from ftsh._cli import run_and_exit
    from ftsh._process.environment import inherited_environment

    run_and_exit(sys.argv[1:], inherited_environment())


if __name__ == "__main__":
    main()
