"""One self-contained HTML page, with no scripts: timelines of runs, and tables of sweeps."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from ftsh._internal import Event, Kind, ScriptError, read_source
from ftsh_faults._report.markup import escaped
from ftsh_faults._report.spans import Lane, Span, duration, lanes_of
from ftsh_faults._report.sweep_page import sweep_section
from ftsh_faults._sweep.report import SweepReport

_MOST_EVENTS = 20_000
_LEAST_WIDTH = 760
_TICK_SPACING = 110
_CHARACTER_WIDTH = 7
_LEGEND = {
    "ok": "command", "failed": "failed", "cancelled": "cancelled", "unfinished": "never ended",
    "attempt": "attempt", "wait": "wait", "fault": "fault", "signal": "signal or limit",
}  # fmt: skip


@dataclass(frozen=True)
class Timeline:
    title: str
    outcome: str
    events: Sequence[Event]
    sources: Mapping[str, str]  # by the script's name in the events
    reason: str = ""  # why its test failed


def read_sources(events: Iterable[Event]) -> dict[str, str]:
    """The text of each script that the events name, where its file can still be read."""
    sources = {}
    named = {(e.script, e.text if e.pid else e.script) for e in events if e.kind == Kind.SCRIPT_STARTED or not e.pid}
    for script, path in named:
        try:
            if path and Path(path).is_file():
                sources[script] = read_source(path)
        except (OSError, ValueError, ScriptError):
            continue
    return sources


def render(title: str, timelines: Sequence[Timeline], sweeps: Sequence[tuple[str, SweepReport]]) -> str:
    style = Path(__file__).with_name("page.css").read_text()
    legend = "".join(f'<span class="key {name}">{label}</span>' for name, label in _LEGEND.items())
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        f"<title>{escaped(title)}</title><style>{style}</style></head><body><h1>{escaped(title)}</h1>",
        f'<p class="legend">{legend} Long stretches are shortened. Point at a bar for details.</p>'
        if timelines
        else "",
        *(part for timeline in timelines for part in _timeline(timeline)),
        *(part for number, (name, report) in enumerate(sweeps) for part in sweep_section(name, report, number)),
        "" if timelines or sweeps else "<p>Nothing ran.</p>",
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _tooltip(lines: Iterable[str]) -> str:
    return "&#10;".join(map(escaped, lines))


class _Scale:
    """Each stretch between two events is as wide as the logarithm of its length."""

    def __init__(self, lanes: list[Lane]) -> None:
        self.times = sorted({time for lane in lanes for span in lane.spans for time in (span.start, span.end)})
        widths = [2 + 3.2 * math.log1p((later - earlier) * 200) for earlier, later in pairwise(self.times)]
        stretch = max(_LEAST_WIDTH / (sum(widths) or 1), 1)
        self.at = {self.times[0]: 0.0}
        for (earlier, later), width in zip(pairwise(self.times), widths, strict=True):
            self.at[later] = self.at[earlier] + width * stretch
        self.width = max(self.at[self.times[-1]], _LEAST_WIDTH) + _TICK_SPACING

    def ticks(self) -> Iterator[str]:
        free_from, last = 0.0, ""
        for time in self.times:
            if self.at[time] >= free_from and (label := duration(time - self.times[0])) != last:
                free_from, last = self.at[time] + _TICK_SPACING, label
                yield f'<span class="tick" style="left:{self.at[time]:.0f}px">{label}</span>'


def _timeline(timeline: Timeline) -> Iterator[str]:
    events = sorted(timeline.events, key=lambda event: event.time)
    took = duration(events[-1].time - events[0].time) if events else "no events"
    outcome = escaped(timeline.outcome)
    badge = f'<span class="outcome {outcome}">{outcome}</span>'
    yield f"<section><h2>{escaped(timeline.title)} {badge} <small>{took}</small></h2>"
    if timeline.reason:
        yield f'<pre class="reason">{"<br>".join(map(escaped, timeline.reason.splitlines()))}</pre>'
    if (surplus := len(events) - _MOST_EVENTS) > 0:
        yield f"<p>{surplus:,} events from the middle of the run are not drawn.</p>"
        del events[_MOST_EVENTS // 2 : -_MOST_EVENTS // 2]
    if lanes := lanes_of(events):
        scale = _Scale(lanes)
        yield f'<div class="chart" style="--track:{scale.width:.0f}px">'
        yield f'<div class="row axis"><div class="source"></div><div class="track">{"".join(scale.ticks())}</div></div>'
        for lane in lanes:
            yield from _lane(lane, scale, timeline.sources.get(lane.script, "").split("\n"))
        yield "</div>"
    else:
        yield "<p>No command, attempt or wait was logged. A log at level 40 shows them all.</p>"
    yield "</section>"


def _lane(lane: Lane, scale: _Scale, source: list[str]) -> Iterator[str]:
    name = (
        f"{Path(lane.script).name} [{lane.pid}]" if lane.pid else Path(lane.script).name or "calls with no known line"
    )
    if lane.branch:
        name = f"branch {lane.branch} of {Path(lane.script).name}: {lane.item}"
    yield f'<div class="row lane"><div class="source">{escaped(name)}</div><div class="track"></div></div>'
    rows: dict[tuple[int, str], list[Span]] = {}
    for span in lane.spans:
        rows.setdefault((span.line, span.row), []).append(span)
    previous = None
    for (line, row), spans in sorted(rows.items(), key=lambda item: (item[0][0], not item[0][1])):
        code = (
            escaped(source[line - 1].expandtabs(4).replace("    ", "  ")) if 0 < line <= len(source) else escaped(row)
        )
        code, previous = code if line != previous or not line else f"&nbsp; &hellip; {escaped(row)}", line
        marks = [span for span in spans if span.is_mark]
        drawn = "".join([*(_bar(span, scale) for span in spans if not span.is_mark), *_marks(marks, scale)])
        yield (
            f'<div class="row{" marked" if marks else ""}">'
            f'<div class="source" title="{code}"><b>{line or ""}</b>{code}</div>'
            f'<div class="track">{drawn}</div></div>'
        )


def _bar(span: Span, scale: _Scale) -> str:
    left, width = scale.at[span.start], max(scale.at[span.end] - scale.at[span.start] - 1, 3)
    details = _tooltip([*span.details, f"took {duration(span.end - span.start)}"])
    label = (
        span.label
        if width > len(span.label) * _CHARACTER_WIDTH
        else span.label.removeprefix("attempt ").removeprefix("wait ")
    )
    return (
        f'<span class="bar {span.style}" style="left:{left:.0f}px;width:{width:.0f}px" title="{details}">'
        f"{escaped(label) if width > 2 * _CHARACTER_WIDTH else ''}</span>"
    )


def _marks(marks: list[Span], scale: _Scale) -> Iterator[str]:
    """A label gets the room up to the next mark."""
    for mark, following in zip(marks, [*marks[1:], None], strict=False):
        room = scale.at[following.start] - scale.at[mark.start] if following else scale.width
        yield (
            f'<span class="mark {mark.style}" style="left:{scale.at[mark.start]:.0f}px;'
            f'max-width:{max(room - 2, 4):.0f}px" '
            f'title="{_tooltip(mark.details)}">{escaped(mark.label)}</span>'
        )
