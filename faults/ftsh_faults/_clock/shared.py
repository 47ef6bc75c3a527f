"""The testbed's clock: real time, plus all that has been skipped. Every shell under test shares it."""

import mmap
import time


class Clock:
    def __init__(self) -> None:
        self._skipped = memoryview(bytearray(8)).cast("d")

    def publish(self, private: str) -> None:
        """Keep the skipped time in a file, which the run's shells read and its supervisor may write."""
        with open(f"{private}/clock", "wb") as file:
            file.write(self._skipped)
        self.share(private, writable=True)

    def share(self, private: str, writable: bool) -> None:
        with open(f"{private}/clock", "r+b" if writable else "rb", buffering=0) as file:
            shared = mmap.mmap(file.fileno(), 8, access=mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ)
        self._skipped = memoryview(shared).cast("d")

    def unshare(self) -> None:
        self._skipped = memoryview(bytearray(self._skipped)).cast("d")

    @property
    def skipped(self) -> float:
        return self._skipped[0]

    def now(self) -> float:
        return time.monotonic() + self._skipped[0]

    def wall_time(self) -> float:
        return time.time() + self._skipped[0]

    def skip_to(self, moment: float) -> None:
        self._skipped[0] += max(moment - self.now(), 0)
