"""What a fork of the warm process does to become a job, or to carry one out."""

import contextlib
import os
import signal
import socket
import time
from collections.abc import Iterator
from functools import partial
from typing import NoReturn

from ftsh._api.wire import Order
from ftsh._cli import run_and_exit
from ftsh._process.host import Environment
from ftsh._process.libc import may_have_descendants
from ftsh._process.signals import IGNORED_BY_PYTHON
from ftsh._process.spawn import replace_process, report_failure
from ftsh._process.streams import close_all_but


@contextlib.contextmanager
def _or_exit(doing: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        os._exit(report_failure(doing, error))


def _move_in(order: Order, streams: list[int], marks: Environment, keep: list[int]) -> None:
    order.task.environment.update(marks)
    for target, stream in enumerate(streams):
        os.dup2(stream, target)
    close_all_but([0, 1, 2, *keep])
    os.umask(order.umask)
    with _or_exit(f"enter {os.fsdecode(order.task.directory)}"):
        os.chdir(order.task.directory)


def carry_out(order: Order, streams: list[int], marks: Environment, connection: socket.socket) -> None:
    """For a task with a runner. If this returns, the process can take another. Raises ConnectionError."""
    assert order.task.runner
    _move_in(order, streams, marks, keep=[connection.fileno()])
    with _or_exit("prepare the job"):
        order.task.runner(order.task)
    _move_out(connection, 0)


def _move_out(connection: socket.socket, status: int) -> None:
    os.chdir("/")
    connection.send(bytes([status]), socket.MSG_NOSIGNAL)


def _end_early(connection: socket.socket, status: int) -> None:
    if not may_have_descendants():
        close_all_but([connection.fileno()])
        with contextlib.suppress(OSError):
            _move_out(connection, status & 0xFF)


def become(order: Order, streams: list[int], marks: Environment, connection: socket.socket) -> NoReturn:
    task, environment = order.task, order.task.environment
    _move_in(order, streams, marks, keep=[connection.fileno()] if task.may_linger else [])
    arguments = [os.fsdecode(argument) for argument in task.arguments]
    if task.prepare:
        with _or_exit("prepare the job"):
            task.prepare(task)
    if task.is_program:
        with _or_exit(f"run {arguments[0]}"):
            replace_process(task.arguments, environment)
    for number in IGNORED_BY_PYTHON:
        signal.signal(number, signal.SIG_IGN)
    _adopt(environment)
    before_exit = partial(_end_early, connection) if task.may_linger else None
    run_and_exit(arguments, environment, task.text, guarded=not task.contained, before_exit=before_exit)


def _adopt(environment: Environment) -> None:
    """Only the variables that this process reads for itself. Commands get theirs from the shell."""
    for name in (b"TZ", b"FTSH_MARKS"):
        if environment.get(name) != os.environb.get(name):
            os.environb.pop(name, None)
            os.environb.update({name: environment[name]} if name in environment else {})
            time.tzset()
