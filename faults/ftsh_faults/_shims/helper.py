"""What a shim cannot do with bash builtins. It runs as a bare script, and imports nothing of ours.

helper.py BASH ENVIRONMENT_FILE die SIGNAL
helper.py BASH ENVIRONMENT_FILE exec PROGRAM ARGV...
helper.py BASH ENVIRONMENT_FILE escape none|group|session PROGRAM ARGV...
helper.py BASH ENVIRONMENT_FILE truncate LENGTH STATUS PROGRAM ARGV...
"""

import errno
import os
import signal
import sys
from typing import NoReturn


def _execute(environment_file: str, program: str, argv: list[str]) -> NoReturn:
    """bash and Python have both changed the environment, so the testbed passes the original in a file."""
    environment = dict(os.environb)
    if environment_file:
        with open(environment_file, "rb") as file:
            environment = dict(entry.partition(b"=")[::2] for entry in file.read().split(b"\0") if entry)
    try:
        try:
            os.execve(program, argv, environment)
        except OSError as error:
            if error.errno != errno.ENOEXEC:
                raise
            os.execve(sys.argv[1], ["bash", program, *argv[1:]], environment)  # it has no `#!` line
    except OSError as error:
        os.write(2, os.fsencode(f"{argv[0]}: {error.strerror}\n"))
        os._exit(126)


def _truncate(environment_file: str, length: int, program: str, argv: list[str]) -> None:
    reader, writer = os.pipe()
    if not (child := os.fork()):
        os.dup2(writer, 1)
        _execute(environment_file, program, argv)
    os.close(writer)
    while length and (chunk := os.read(reader, min(length, 65536))):
        length -= len(chunk)
        sys.stdout.buffer.write(chunk)
        sys.stdout.buffer.flush()
    os.close(reader)
    os.waitpid(child, 0)


def _main(environment_file: str, job: str, *words: str) -> None:
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if job == "die":
        signal.signal(int(words[0]), signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        signal.raise_signal(int(words[0]))
    elif job == "truncate":
        _truncate(environment_file, int(words[0]), words[2], list(words[3:]))
        os._exit(int(words[1]))
    elif job == "escape":
        if words[0] != "none":
            os.setsid() if words[0] == "session" else os.setpgid(0, 0)
        _execute(environment_file, words[1], list(words[2:]))
    else:
        _execute(environment_file, words[0], list(words[1:]))


if __name__ == "__main__":
    _main(*sys.argv[2:])
