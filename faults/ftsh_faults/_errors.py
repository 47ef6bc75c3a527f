"""What can go wrong in a testbed."""

from collections.abc import Iterable
from difflib import get_close_matches

from ftsh._internal import printable


class FaultError(ValueError):
    """A fault, a stub or a directive is declared wrongly, or cannot work here."""


class FaultNeverFired(AssertionError):
    """The test proved nothing: a fault was never met, or could not work for its caller."""


class FuseUnavailable(RuntimeError):
    """This machine cannot make a FUSE mount."""


class SweepError(RuntimeError):
    """A sweep could not start: its clean run failed, it is over a cap, or it cannot be confined."""


def unknown(what: str, given: str, valid: Iterable[str]) -> FaultError:
    choices = sorted(valid)
    nearest = get_close_matches(given.lower(), choices, n=1, cutoff=0.5)
    advice = f"did you mean '{nearest[0]}'?" if nearest else f"choose from: {', '.join(choices)}"
    return FaultError(f"unknown {what} '{printable(given)}'; {advice}")


class SandboxUnavailable(RuntimeError):
    """This machine allows no sandbox."""


class TracingUnavailable(RuntimeError):
    """A fault needs the tracer, which this machine refuses or the test has turned off."""
