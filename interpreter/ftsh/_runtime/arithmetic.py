"""Signed 64-bit integers, for which anything undefined is a failure."""

import operator
import re
from collections.abc import Callable

from ftsh._runtime.flow import Failure, shown

SMALLEST, LARGEST = -(2**63), 2**63 - 1

_MAX_DIGITS = 19
_LONGEST_TIME = 1e12


def integer(value: bytes | int) -> int:
    if isinstance(value, int):
        return value
    if value.isdigit() and len(value) < _MAX_DIGITS:
        return int(value)
    found = re.fullmatch(rb"([-+]?)([0-9]+)", value.strip())
    if not found:
        raise Failure(f"{shown(value)} is not an integer")
    digits = found[2].lstrip(b"0") or b"0"
    if len(digits) > _MAX_DIGITS or not SMALLEST <= (number := int(found[1] + digits)) <= LARGEST:
        raise Failure(f"{shown(value)} does not fit in 64 bits")
    return number


def seconds(value: bytes | int, unit: int) -> float:
    text = b"%d" % value if isinstance(value, int) else value.strip()
    if not re.fullmatch(rb"\+?([0-9]+(\.[0-9]*)?|\.[0-9]+)", text):
        raise Failure(f"{shown(value)} is not a length of time")
    return min(float(text) * unit, _LONGEST_TIME)


def overflow(left: int, name: str, right: int) -> Failure:
    return Failure(f"{left} {name} {right} overflows 64 bits")


def _divide(left: int, right: int) -> int:
    if right == 0:
        raise Failure("division by zero")
    quotient = abs(left) // abs(right)
    return quotient if (left < 0) == (right < 0) else -quotient


def _modulo(left: int, right: int) -> int:
    return left - right * _divide(left, right)


def _power(base: int, exponent: int) -> int:
    if exponent < 0:
        raise Failure(f"the exponent {exponent} is negative")
    if abs(base) > 1 and exponent > 63:
        raise overflow(base, ".pow.", exponent)
    return int(base**exponent)


OPERATIONS: dict[str, Callable[[int, int], int]] = {
    ".add.": operator.add,
    ".sub.": operator.sub,
    ".mul.": operator.mul,
    ".div.": _divide,
    ".mod.": _modulo,
    ".pow.": _power,
}
COMPARISONS: dict[str, Callable[[int, int], bool]] = {
    ".eql.": operator.eq,
    ".neql.": operator.ne,
    ".lt.": operator.lt,
    ".le.": operator.le,
    ".gt.": operator.gt,
    ".ge.": operator.ge,
}
