"""How far a long run has got, on standard error: bars on a terminal, and an occasional plain line in a log.

A worker cannot reach the run's bars, so it writes plain lines about a task of its own that takes long.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

from tqdm import tqdm

_NOTICED_SECONDS = 0.5  # a shorter wait needs no bar, and a shorter stretch foretells nothing
_FIRST_LINE_SECONDS = 15.0  # so a short run writes none
_LINE_SPACING = 0.25  # of the time so far, so that an hour's log has a few dozen lines
_LONGEST_SILENCE_SECONDS = 300.0
_CLEAR_LINE = "\r\033[K"


@dataclass
class Bar:
    """One stage of the work. Its total may be revised on the way."""

    progress: "Progress"
    total: int
    unit: str
    label: str
    done: int = 0
    opened_at: float = field(default_factory=lambda: monotonic())
    updated_at: float = 0.0
    drawn: Any = None  # tqdm's, once it is on a terminal

    def update(self, count: int = 1) -> None:
        self.done += count
        self.updated_at = monotonic()
        self.progress.show()

    def in_words(self, now: float) -> str:
        words = f"{self.unit} {min(self.done + 1, self.total)} of {self.total}"
        if self.label:
            words = f"{self.label}: {words}"
        if 0 < self.done < self.total:
            ends_at = self.opened_at + (self.updated_at - self.opened_at) * self.total / self.done
            if ends_at > now:
                words += f", about {_duration(ends_at - now)} left"
        return words

    def draw(self, now: float) -> None:
        if self.drawn is None:
            self.drawn = tqdm(total=self.total, unit=self.unit, desc=self.label, leave=False)
            self.drawn.start_t -= now - self.opened_at
            self.drawn.last_print_t = self.drawn.start_t
        self.drawn.total = self.total
        self.drawn.update(self.done - self.drawn.n)


class Progress:
    def __init__(self, is_shown: bool, sent_from: str | None = None) -> None:
        """`sent_from` names the stage whose task this worker was given."""
        self.is_shown = is_shown
        self.sent_from = sent_from
        self.bars: list[Bar] = []  # those that are open, from the outermost
        self.started_at = monotonic()
        self.next_line_at = self.started_at + _FIRST_LINE_SECONDS

    def __reduce__(self) -> tuple[Any, ...]:
        labels = [bar.label for bar in self.bars if bar.label]
        return Progress, (self.is_shown, labels[-1] if labels else "Working")

    @contextmanager
    def bar(self, total: int, unit: str, label: str) -> Iterator[Bar]:
        bar = Bar(self, total, unit, label)
        if not self.is_shown or total < 2:
            yield bar
            return
        self.bars.append(bar)
        try:
            yield bar
        finally:
            self.bars = [other for other in self.bars if other is not bar]
            if bar.drawn is not None:
                bar.drawn.close()

    def show(self) -> None:
        if not self.is_shown or sys.stderr is None:
            return
        now = monotonic()
        if self.sent_from is None and sys.stderr.isatty():
            for bar in self._worth_showing(now):
                bar.draw(now)
        elif now >= self.next_line_at:
            self._write_line(now)

    def _worth_showing(self, now: float) -> list[Bar]:
        """A long run of brief stages shows the stage in hand, but not the brief steps within one."""
        lasting = [bar for bar in self.bars if now - bar.opened_at > _NOTICED_SECONDS]
        if lasting or self.sent_from or now - self.started_at < _NOTICED_SECONDS:
            return lasting
        return self.bars[:1]

    def _write_line(self, now: float) -> None:
        seconds = now - self.started_at
        pause = min(max(_FIRST_LINE_SECONDS, _LINE_SPACING * seconds), _LONGEST_SILENCE_SECONDS)
        self.next_line_at = now + pause
        opening = f"After {_duration(seconds)}"
        if self.sent_from:
            opening = f"{self.sent_from}, after {_duration(seconds)} on a worker"
        if sys.stderr.isatty():
            opening = _CLEAR_LINE + opening
        sentences = [opening, *(bar.in_words(now) for bar in self._worth_showing(now))]
        line = " ".join(f"{sentence[0].upper()}{sentence[1:]}." for sentence in sentences)
        with suppress(OSError):  # a log that is full or closed must not cost the answer
            sys.stderr.write(line + "\n")
            sys.stderr.flush()


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    if seconds < 100 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"
