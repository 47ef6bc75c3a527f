"""What a fork of the warm process does to become a job."""

import os
import signal
import time
from typing import NoReturn

from ftsh._api.wire import Order
from ftsh._cli import run_and_exit
from ftsh._events import printable
from ftsh._process.host import Environment
from ftsh._process.signals import IGNORED_BY_PYTHON
from ftsh._process.spawn import replace_process
from ftsh._process.streams import close_all_but


def become(order: Order, streams: list[int], marks: Environment) -> NoReturn:
    task, environment = order.task, order.task.environment
    environment.update(marks)
    for target, stream in enumerate(streams):
        os.dup2(stream, target)
    close_all_but([0, 1, 2])
    os.umask(order.umask)
    arguments = [os.fsdecode(argument) for argument in task.arguments]
    doing = f"enter {os.fsdecode(task.directory)}"
    try:
        os.chdir(task.directory)
        if task.prepare:
            doing = "prepare the job"
            task.prepare(task)
        if task.is_program:
            doing = f"run {arguments[0]}"
            replace_process(task.arguments, environment)
    except OSError as error:
        os.write(2, os.fsencode(printable(f"ftsh: cannot {doing}: {error.strerror}") + "\n"))
        os._exit(127 if isinstance(error, FileNotFoundError) else 126)
    for number in IGNORED_BY_PYTHON:
        signal.signal(number, signal.SIG_IGN)
    _adopt(environment)
    run_and_exit(arguments, environment, task.text, guarded=not task.contained)


def _adopt(environment: Environment) -> None:
    """Only the variables that this process reads for itself. Commands get theirs from the shell."""
    for name in (b"TZ", b"FTSH_MARKS"):
        if environment.get(name) != os.environb.get(name):
            os.environb.pop(name, None)
            os.environb.update({name: environment[name]} if name in environment else {})
            time.tzset()
