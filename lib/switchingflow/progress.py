"""Shows how far a long job is: a bar for each phase in a terminal or notebook, else a few log lines."""

from __future__ import annotations

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar, copy_context
from typing import Any

log = logging.getLogger("switchingflow")
REFRESH_SECONDS, QUIET_SECONDS = 0.5, 30.0
COUNTED = "{desc:<24}{percentage:3.0f}%|{bar:24}| {elapsed}, {remaining} left"
UNCOUNTED, DONE = "{desc:<24}{elapsed}", "{desc:<24}done in {elapsed}"
Poll = Callable[[], tuple[int, int]]


class _Bars:
    """One phase at a time. A thread keeps its clock running while the job waits for Spark."""

    def __init__(self) -> None:
        self.phase, self.lock, self.over = "", threading.RLock(), threading.Event()
        self.bar: Any = None
        self.poll: Poll | None = None

    def begin(self, phase: str, total: int | None, poll: Poll | None = None, done: int = 0) -> None:
        from tqdm import tqdm

        with self.lock:
            self.end()
            self.phase, self.poll, layout = phase, poll, COUNTED if total else UNCOUNTED
            self.bar = tqdm(desc=phase, total=total, initial=done, bar_format=layout, smoothing=0, mininterval=0)

    def end(self, finished: bool = True) -> None:
        with self.lock:
            if self.bar is not None:
                self.bar.bar_format = DONE if finished else UNCOUNTED
                self.bar.close()
            self.phase, self.bar, self.poll = "", None, None

    def tick(self) -> None:
        while not self.over.wait(REFRESH_SECONDS):
            with self.lock:
                if self.poll:
                    done, total = self.poll()
                    self.bar.n, self.bar.total, self.bar.bar_format = (
                        done,
                        total or None,
                        COUNTED if total else UNCOUNTED,
                    )
                if self.bar is not None:
                    self.bar.refresh()


_bars: ContextVar[_Bars | None] = ContextVar("bars", default=None)
_last_line = 0.0


def is_watched() -> bool:
    """Whether a terminal or a notebook shows this process."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def shown() -> Iterator[None]:
    """Phases that begin inside get bars, if anyone is watching. Also a decorator."""
    if _bars.get() or not is_watched():
        yield
        return
    token, finished = _bars.set(bars := _Bars()), False
    threading.Thread(target=bars.tick, daemon=True).start()
    try:
        yield
        finished = True
    finally:
        bars.over.set()
        bars.end(finished)
        _bars.reset(token)


def begin(phase: str, steps: int | None = None, poll: Poll | None = None) -> None:
    """Ends the phase before. Progress is by `advance` towards `steps`, or what `poll` gives as (done, total)."""
    global _last_line
    _last_line = time.monotonic()
    if bars := _bars.get():
        bars.begin(phase, steps, poll)
    else:
        log.info("%s", phase)


def advance(steps: int = 1) -> None:
    if (bars := _bars.get()) and bars.bar is not None:
        with bars.lock:
            bars.bar.update(steps)


def advancing() -> Callable[[], None]:
    """`advance` for other threads, which do not see this one's bars."""
    context = copy_context()
    return lambda: context.copy().run(advance)


def sweep(stage: str, number: int, most: int, log_likelihood: float) -> None:
    """A fit that stops when it is flat may end before `most`."""
    global _last_line
    if bars := _bars.get():
        with bars.lock:
            if bars.phase != stage:
                bars.begin(stage, most, done=number)
            bars.bar.total = max(most, number)
            bars.bar.update(number - bars.bar.n)
    is_due = number == most or time.monotonic() - _last_line > QUIET_SECONDS
    _last_line = time.monotonic() if is_due else _last_line
    level = logging.INFO if is_due else logging.DEBUG
    log.log(level, "%s, sweep %d: log-likelihood %.4f per event", stage, number, log_likelihood)
