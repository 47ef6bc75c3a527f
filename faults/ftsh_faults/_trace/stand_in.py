"""A traced process in the place of a program that runs untraced. It is a bare script, and imports nothing of ours.

stand_in.py SOCKET_NAME PRCTL_OPTION PRCTL_HINT
"""

import contextlib
import ctypes
import marshal
import os
import resource
import signal
import socket
import sys

_PASSED_ON = ("HUP", "INT", "QUIT", "TERM", "USR1", "USR2", "ALRM", "CONT", "WINCH")
_LIMITS = 16


def _setting() -> dict[str, object]:
    numbers, limits = [], {}
    for name in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            numbers += [int(name)] * os.get_inheritable(int(name))
    for limit in range(_LIMITS):
        with contextlib.suppress(ValueError):
            limits[limit] = resource.getrlimit(limit)
    changed_by_python = {signal.SIGPIPE, signal.SIGXFSZ}
    return {
        "numbers": numbers,
        "limits": limits,
        "umask": os.umask(0),
        "ignored": [
            int(n) for n in signal.valid_signals() - changed_by_python if signal.getsignal(n) == signal.SIG_IGN
        ],
        "blocked": [
            int(n) for n in signal.pthread_sigmask(signal.SIG_BLOCK, [signal.Signals[f"SIG{n}"] for n in _PASSED_ON])
        ],
    }


def _main(name: str, option: str, hint: str) -> None:
    setting = _setting()
    numbers = setting["numbers"]
    assert isinstance(numbers, list)
    body = marshal.dumps(setting)
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(f"\0{name}")
    socket.send_fds(connection, [len(body).to_bytes(4) + body], numbers)
    for number in numbers:  # a reader must see the end when the program closes its output
        os.close(number)
    ctypes.CDLL(None).prctl(int(option), int(hint), 0, 0, 0)

    def receive() -> int:
        return int.from_bytes(connection.recv(4, socket.MSG_WAITALL), sys.byteorder, signed=True)

    def pass_on(number: int, _: object) -> None:
        with contextlib.suppress(OSError):
            if number not in (signal.SIGINT, signal.SIGQUIT) or os.getpgid(program) != os.getpgrp():
                os.kill(program, number)

    if not (program := receive()):
        os._exit(126)
    for passed in _PASSED_ON:
        signal.signal(signal.Signals[f"SIG{passed}"], pass_on)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    if (status := receive()) < 0:
        with contextlib.suppress(OSError):
            signal.signal(-status, signal.SIG_DFL)
        signal.raise_signal(-status)
    os._exit(status)


if __name__ == "__main__":
    _main(*sys.argv[1:])
