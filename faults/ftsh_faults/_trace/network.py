"""Network faults: what becomes of a program's TCP connections."""

import os
import socket
import struct
from dataclasses import dataclass
from typing import Any

from ftsh_faults._trace.lines import Lines
from ftsh_faults._trace.link import Link
from ftsh_faults._trace.tracee import Process, Syscall
from ftsh_faults._trace.tracer import Tracer

_LOOPBACK: dict[int, str] = {socket.AF_INET: "127.0.0.1", socket.AF_INET6: "::1"}


@dataclass
class _Attempt:
    """A name may have several addresses. Trying each in turn is one attempt."""

    port: int
    hosts: set[str]
    effect: dict[str, Any]


class Network:
    """A connection that is to hang is sent to a listener whose queue is full, so the kernel itself stays silent."""

    def __init__(self, tracer: Tracer, link: Link, lines: Lines, silent_ports: set[int]) -> None:
        self._link = link
        self._lines = lines
        self._silent_ports = silent_ports
        self._silent: dict[int, list[socket.socket]] = {}
        self._attempts: dict[Process, _Attempt] = {}
        self._diverted: dict[str, bytes] = {}  # by socket, for a connect() that is made again
        tracer.trap("connect", self._on_connect)
        tracer.on_exit.append(self._on_exit)

    def _on_exit(self, process: Process, status: int) -> None:
        self._attempts.pop(process, None)

    def _on_connect(self, call: Syscall) -> None:
        (family,), own = call.memory.unpack("H", call.arguments[1]), f"/proc/{call.thread.tid}/fd/{call.integer(0)}"
        if family not in _LOOPBACK or call.process.is_exempt or b"TCP" not in os.getxattr(own, "system.sockprotoname"):
            return
        name = os.readlink(own)
        if name not in self._diverted:
            effect = self._effect(call, *_destination(call, family))
            if "errno" in effect:
                call.answer(-effect["errno"])
            elif "hang" in effect:
                self._diverted[name] = self._silent_address(family)
        if name in self._diverted:
            call.change(1, call.push(self._diverted[name]))
            call.change(2, len(self._diverted[name]))

    def _effect(self, call: Syscall, host: str, port: int) -> dict[str, Any]:
        attempt = self._attempts.get(call.process)
        if not (attempt and attempt.effect and attempt.port == port and _is_other_family(host, attempt.hosts)):
            place = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
            process, origin = call.process, self._lines.origin(call)
            effect = self._link.ask(
                "connect", place=place, port=port, call=process.call, caller=process.argv, origin=origin
            )
            attempt = self._attempts[process] = _Attempt(port, set(), effect)
        attempt.hosts.add(host)
        return attempt.effect

    def _silent_address(self, family: int) -> bytes:
        if family not in self._silent:
            try:
                listener = socket.create_server((_LOOPBACK[family], 0), family=family, backlog=0)
            except OSError:  # the machine has no IPv6
                listener = socket.create_server((_LOOPBACK[socket.AF_INET], 0), backlog=0)
            self._silent[family] = [listener, socket.create_connection(listener.getsockname()[:2])]
            self._silent_ports.add(listener.getsockname()[1])
        host, port = self._silent[family][0].getsockname()[:2]
        start: bytes = struct.pack("H", family) + port.to_bytes(2)
        if family == socket.AF_INET:
            return start + socket.inet_aton(host) + bytes(8)
        return start + bytes(4) + socket.inet_pton(family, host if ":" in host else f"::ffff:{host}") + bytes(4)


def _destination(call: Syscall, family: int) -> tuple[str, int]:
    raw = call.memory.read(call.arguments[1], 8 if family == socket.AF_INET else 24)
    return socket.inet_ntop(family, raw[4:] if family == socket.AF_INET else raw[8:]), int.from_bytes(raw[2:4])


def _is_other_family(host: str, tried: set[str]) -> bool:
    return all((":" in host) != (":" in earlier) for earlier in tried)
