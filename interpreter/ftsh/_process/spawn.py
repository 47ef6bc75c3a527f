"""The quick way to start a program, and the shell's own small helpers."""

import contextlib
import errno
import os
import signal
from collections.abc import Callable, Generator, Mapping
from typing import NoReturn, TypeVar

from ftsh._events import printable
from ftsh._process.host import Environment, Host, Process
from ftsh._process.signals import IGNORED_BY_PYTHON
from ftsh._process.streams import close_all_but

T = TypeVar("T")

HELPER_VARIABLE = b"FTSH_HELPER"
HELPER_NAME = "ftsh-helper"  # for a fork, which keeps its parent's environment
_HELPER_PRELUDE = 'trap "" TERM HUP INT QUIT; cd /; '


def spawn_session(path: bytes, argv: list[bytes], environment: Environment, actions: list[tuple[int, ...]]) -> int:
    """Raises NotImplementedError in a Python that was built against an old C library. The caller must fork then."""
    if not hasattr(os, "posix_spawn"):
        raise NotImplementedError
    return os.posix_spawn(path, argv, environment, file_actions=actions, setsid=True, setsigdef=IGNORED_BY_PYTHON)


def lacks_interpreter_line(program: str | bytes) -> bool:
    """Whether it is a text file that the kernel refuses to run, and that execvp() takes for a Bourne script."""
    try:
        with open(program, "rb") as file:
            head = file.read(80)
    except OSError:
        return False
    return not head.startswith(b"#!") and b"\0" not in head


def _is_for_sh(program: bytes, error: OSError) -> bool:
    return error.errno == errno.ENOEXEC and lacks_interpreter_line(program)


def _through_sh(program: bytes, argv: list[bytes]) -> tuple[bytes, list[bytes]]:
    return b"/bin/sh", [b"sh", program, *argv[1:]]


def with_sh_fallback(start: Callable[[bytes, list[bytes]], T], program: bytes, argv: list[bytes]) -> T:
    try:
        return start(program, argv)
    except OSError as error:
        if not _is_for_sh(program, error):
            raise
    return start(*_through_sh(program, argv))


def starts_to_try(argv: list[bytes], environment: Environment) -> Generator[tuple[bytes, list[bytes]], OSError, None]:
    """The paths and arguments that execvpe() of the C library tries. Send it each error. It raises the one to show."""
    folders = [b""] if b"/" in argv[0] else environment.get(b"PATH", os.fsencode(os.defpath)).split(b":")
    failure = None
    for program in (os.path.join(folder, argv[0]) for folder in folders):
        error = yield program, argv
        if _is_for_sh(program, error):
            error = yield _through_sh(program, argv)
        if failure is None or isinstance(failure, FileNotFoundError | NotADirectoryError):
            failure = error
    assert failure
    raise failure


def replace_process(argv: list[bytes], environment: Environment) -> NoReturn:
    """Python's own execvpe() takes no script without a `#!` line."""
    starts = starts_to_try(argv, environment)
    start = next(starts)
    while True:
        try:
            os.execve(*start, environment)
        except OSError as error:
            start = starts.send(error)


def report_failure(doing: str, error: OSError, descriptor: int = 2) -> int:
    """Say why a job cannot start, and return its status."""
    os.write(descriptor, os.fsencode(printable(f"ftsh: cannot {doing}: {error.strerror}") + "\n"))
    return 127 if isinstance(error, FileNotFoundError) else 126


def start_helper(code: str, words: list[str], descriptors: Mapping[int, int], environment: Environment) -> int:
    """Run `sh -c code words` in a session of its own, with only these descriptors, by their new numbers."""
    argv = [os.fsencode(word) for word in ("sh", "-c", _HELPER_PRELUDE + code, *words)]
    environment = {**environment, HELPER_VARIABLE: b"1"}
    with open(os.devnull, "r+b", buffering=0) as null:
        sources = dict.fromkeys(range(3), null.fileno()) | dict(descriptors)
        inherited = [int(name) for name in os.listdir("/dev/fd")]
        actions: list[tuple[int, ...]] = [(os.POSIX_SPAWN_DUP2, source, target) for target, source in sources.items()]
        actions += [(os.POSIX_SPAWN_CLOSE, fd) for fd in inherited if fd not in sources and _is_inherited(fd)]
        with contextlib.suppress(NotImplementedError):
            return spawn_session(b"/bin/sh", argv, environment, actions)
        if pid := os.fork():
            return pid
        try:
            signal.set_wakeup_fd(-1)
            os.setsid()
            for target, source in sources.items():
                os.dup2(source, target)
                os.set_inheritable(target, True)
            close_all_but(list(sources))
            os.execve("/bin/sh", argv, environment)
        finally:
            os._exit(127)


def is_helper(host: Host, process: Process) -> bool:
    """Whether it is one of ours, and so none of a script's own processes."""
    if process.name == HELPER_NAME:
        return True
    return process.state != "D" and HELPER_VARIABLE + b"=1" in host.initial_environment(process.pid)


def _is_inherited(descriptor: int) -> bool:
    try:
        return os.get_inheritable(descriptor)
    except OSError:
        return False
