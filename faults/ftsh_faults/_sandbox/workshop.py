"""The job that builds sandboxes from one blueprint, and the testbed's line to it."""

import contextlib
import json
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NoReturn

import ftsh_faults._sandbox.kernel as kernel
from ftsh._internal import HELPER_NAME, CoshellError, WarmProcess, program_task, set_process_name
from ftsh_faults._errors import FaultError, SandboxUnavailable
from ftsh_faults._sandbox.build import Blueprint, Builder

_PLAIN, _WITH_PROBES = b".", b"?"


class Workshop:
    """One job serves a whole sweep, since forking Python costs more than building does."""

    def __init__(self, warm: WarmProcess, blueprint: Blueprint) -> None:
        if sys.platform != "linux":
            raise SandboxUnavailable("a sandbox needs Linux")
        for tree in blueprint.files:
            if not os.path.isdir(tree):
                raise FaultError(f"{tree} is not a folder, so it cannot be laid over /")
        Path(blueprint.private, "sandbox").mkdir(exist_ok=True)
        self._warm = warm
        self._orders, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            task = program_task(["sandbox"], "/", {})._replace(prepare=partial(_serve, blueprint), contained=True)
            self._submission = warm.submit(task, (theirs.fileno(), subprocess.DEVNULL, None))

    def order(self, with_probes: bool) -> socket.socket:
        """Where the answer will come. If the job has died, that is empty."""
        answers, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs, contextlib.suppress(ConnectionError):
            socket.send_fds(self._orders, [_WITH_PROBES if with_probes else _PLAIN], [theirs.fileno()])
        return answers

    def close(self) -> None:
        if self._orders.fileno() >= 0:
            self._orders.close()
            self._warm.abort(self._submission)  # it may be at work, or a fork of this process may hold the line
            with contextlib.suppress(CoshellError):
                self._warm.wait(self._submission.job)


def _serve(blueprint: Blueprint, task: object) -> NoReturn:
    set_process_name(HELPER_NAME)
    orders, base = socket.socket(fileno=0), None
    with contextlib.suppress(ConnectionError):
        while (order := socket.recv_fds(orders, 1, 1))[1]:
            with socket.socket(fileno=order[1][0]) as answer:
                builder, with_probes = None, base is None and order[0] == _WITH_PROBES  # a process can probe only once
                try:
                    base = base or _Base()
                    with base.fresh_mounts():
                        builder = Builder(blueprint, base.has_own_users)
                        _send(answer, builder, builder.build(with_probes))
                except OSError as error:
                    place = f" ({error.filename})" if error.filename else ""
                    step = builder.step if builder else "namespaces"
                    answer.sendall(json.dumps({"error": f"{error.strerror}{place}", "step": step}).encode())
    os._exit(0)


def _send(answer: socket.socket, builder: Builder, descriptors: list[int]) -> None:
    with contextlib.suppress(ConnectionError):  # the sandbox is no longer wanted
        socket.send_fds(answer, [json.dumps(builder.description()).encode()], descriptors)
    for descriptor in descriptors:
        os.close(descriptor)


class _Base:
    """The job's own copy of the machine's mounts, to which it returns after each sandbox."""

    def __init__(self) -> None:
        user, group = os.geteuid(), os.getegid()
        self.has_own_users = False
        try:
            if user:
                raise PermissionError
            kernel.unshare(kernel.NEW_MOUNTS)
        except PermissionError:
            kernel.unshare(kernel.NEW_USER | kernel.NEW_MOUNTS)
            kernel.write_id_maps("self", f"0 {user} 1", f"0 {group} 1", may_set_groups=False)
            self.has_own_users = True
        kernel.make_mounts_private()
        self._mounts = os.open("/proc/self/ns/mnt", os.O_RDONLY)

    @contextlib.contextmanager
    def fresh_mounts(self) -> Iterator[None]:
        kernel.unshare(kernel.NEW_MOUNTS)
        try:
            yield
        finally:
            kernel.join(self._mounts)
