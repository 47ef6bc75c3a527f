"""Telling real differences from those that clean runs also show: temporary names, times, process ids."""

import glob
import re
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from operator import and_

from ftsh_faults._sweep.snapshot import SCRATCH

_WILD = "\0"
_TOKEN = re.compile(r"\w+")
_WILD_RUN = re.compile(rf"{_WILD}(?:[-+=.:]*{_WILD})+")
_STAMP = re.compile(r"\d{4}-\d\d-\d\d(?:[T_ ]?\d[\d:.-]*)?|\d\d:\d\d:\d\d|\d{6,}")


class Noise:
    """Learnt from one list of lines for each clean run.

    A line that every run has is stable. Any other is compared by its shape: what remains of it
    when the words that not every run has are masked.
    """

    def __init__(self, samples: Sequence[Sequence[str]], mask_numbers: bool = True) -> None:
        self._samples = samples
        self._stable = reduce(and_, map(Counter, samples))
        volatile = [Counter(sample) - self._stable for sample in samples]
        common = set.intersection(*({token for line in lines for token in _TOKEN.findall(line)} for lines in volatile))
        # A time that ticked between two runs may tick in another digit before the next.
        self._vocabulary = {token for token in common if not (mask_numbers and re.search(r"\d", token))}
        self._shapes = [Counter(map(self._masked, lines.elements())) for lines in volatile]

    def shape(self, line: str) -> str:
        return line if line in self._stable else self._masked(line)

    def compare(self, lines: Sequence[str]) -> tuple[list[str], list[str]]:
        """The lines that are missing and those that are extra."""
        found = Counter(lines)
        missing, extra = list((self._stable - found).elements()), []
        if any(shapes != self._shapes[0] for shapes in self._shapes):
            return missing, []  # even their number varies
        wanted = self._shapes[0].copy()
        for line in (found - self._stable).elements():
            if wanted[shape := self._masked(line)] > 0:
                wanted[shape] -= 1
            else:
                extra.append(line)
        return missing + [shape.replace(_WILD, "*") for shape in wanted.elements()], extra

    def is_reordered(self, lines: Sequence[str]) -> bool:
        first, *others, last = ([line for line in sample if line in self._stable] for sample in (*self._samples, lines))
        return all(other == first for other in others) and last != first

    def as_glob(self, line: str, loosely: bool = False) -> str:
        """A pattern that the same line will match in any run. `loosely` gives up on every number too."""
        shape = _STAMP.sub(_WILD, self._masked(line, keep_spaces=True) if line not in self._stable else line)
        if loosely:
            shape = re.sub(r"\d+", _WILD, shape)
        shape = re.sub(rf"\$(?:{SCRATCH[1:]}|{_WILD})(?:/scratch(?:/work/[^/]*)?)?", _WILD, shape)
        return re.sub(f"{_WILD}+", "*", glob.escape(shape))

    def _masked(self, line: str, keep_spaces: bool = False) -> str:
        masked = _TOKEN.sub(lambda token: token[0] if token[0] in self._vocabulary else _WILD, line)
        return _WILD_RUN.sub(_WILD, masked if keep_spaces else " ".join(masked.split()))
