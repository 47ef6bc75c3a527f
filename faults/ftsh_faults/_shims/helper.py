"""What a shim cannot do with bash builtins. It runs as a bare script, and imports nothing of ours.

helper.py BASH ENVIRONMENT_FILE die SIGNAL
helper.py BASH ENVIRONMENT_FILE exec PROGRAM ARGV...
helper.py BASH ENVIRONMENT_FILE escape none|group|session PROGRAM ARGV...
helper.py BASH ENVIRONMENT_FILE truncate LENGTH STATUS PROGRAM ARGV...
helper.py BASH ENVIRONMENT_FILE record STDOUT_COPY STDERR_COPY PROGRAM ARGV...
helper.py BASH ENVIRONMENT_FILE write LIST_FILE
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


def _record(environment_file: str, copies: list[str], program: str, argv: list[str]) -> int:
    """Its status. A daemon that it leaves is not waited for."""
    import select

    pipes = [os.pipe(), os.pipe()]
    if not (child := os.fork()):
        for target, (_, writer) in enumerate(pipes, 1):
            os.dup2(writer, target)
        _execute(environment_file, program, argv)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: os.kill(child, number))
    outlets, status = {}, None
    for target, (reader, writer) in enumerate(pipes, 1):
        os.close(writer)
        outlets[reader] = target, os.open(copies[target - 1], os.O_WRONLY)
    while outlets and ((ready := select.select(list(outlets), [], [], 0.05)[0]) or status is None):
        for reader in ready:
            chunk = os.read(reader, 65536)
            for outlet in outlets[reader] if chunk else outlets.pop(reader)[:0]:
                with open(outlet, "wb", closefd=False) as file:
                    file.write(chunk)
        if status is None and (ended := os.waitpid(child, os.WNOHANG))[0]:
            status = ended[1]
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1] if status is None else status)


def _write(list_file: str) -> None:
    """The files of a call from a tape. None may lead out of its base, not even through a link."""
    import json

    with open(list_file) as file:
        command, files = json.load(file)
    bases = {base: os.path.realpath(base) for _, base, *_ in files}  # before the tape can have made any link
    for kind, base, inside, mode, content in files:
        path = os.path.join(bases[base], inside) if inside else base if kind in ("link", "removed") else bases[base]
        try:
            if inside and not f"{os.path.realpath(os.path.dirname(path))}/".startswith(f"{bases[base].rstrip('/')}/"):
                raise OSError(errno.EACCES, "the tape leads outside the call's arguments and folder")
            _make(kind, path, mode, os.fsencode(content))
        except OSError as error:
            sys.exit(f"{command}: {path}: {error.strerror}")


def _make(kind: str, path: str, mode: int, content: bytes) -> None:
    if os.path.islink(path) or (kind in ("link", "removed") and os.path.isfile(path)):
        os.unlink(path)
    if kind == "folder":
        os.makedirs(path, mode, exist_ok=True)
    elif kind == "link":
        os.symlink(content, path)
    elif kind == "file":
        with open(path, "wb") as file:
            file.write(content)
        if os.path.isfile(path):
            os.chmod(path, mode)
    elif os.path.isdir(path) and not os.listdir(path):
        os.rmdir(path)


def _die(number: int) -> None:
    if number != signal.SIGKILL:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    signal.raise_signal(number)


def _main(environment_file: str, job: str, *words: str) -> None:
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if job == "die":
        _die(int(words[0]))
    elif job == "write":
        _write(words[0])
    elif job == "record":
        if (status := _record(environment_file, list(words[:2]), words[2], list(words[3:]))) < 0:
            _die(-status)
        os._exit(status)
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
