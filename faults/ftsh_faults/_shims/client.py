"""A Python program's end of the channel. shim.bash is the same end for bash.

A caller draws a ticket, which names a pair of FIFOs that are its own until it closes them. It sends
a count and that many fields, each ended by a NUL. An answer is ten digits of length and then ASCII.
"""

import json
import os
from typing import Any, Self

from ftsh._internal import read_exactly, write_fully

TICKET_LENGTH = 6
LENGTH_DIGITS = 10


def _open_to_read(path: str) -> int:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    os.set_blocking(descriptor, True)
    return descriptor


class Client:
    """Raises EOFError once the testbed has gone."""

    def __init__(self, private: str) -> None:
        try:
            tickets = _open_to_read(f"{private}/channel/tickets")
        except FileNotFoundError:
            raise EOFError from None
        try:
            ticket = os.read(tickets, TICKET_LENGTH).decode()
        finally:
            os.close(tickets)
        if not ticket:
            raise EOFError
        self._asks = os.open(f"{private}/channel/{ticket}.ask", os.O_RDWR)
        self.answers = _open_to_read(f"{private}/channel/{ticket}.answer")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        os.close(self.answers)
        os.close(self._asks)

    def tell(self, request: str, **fields: object) -> None:
        write_fully(self._asks, b"2\0%s\0%s\0" % (request.encode(), json.dumps(fields).encode()))

    def ask(self, request: str, **fields: object) -> Any:
        self.tell(request, **fields)
        while not (answer := self.next_answer()):  # an empty one only says that the clock has jumped
            pass
        return json.loads(answer)

    def next_answer(self) -> bytes:
        return read_exactly(self.answers, int(read_exactly(self.answers, LENGTH_DIGITS)))
