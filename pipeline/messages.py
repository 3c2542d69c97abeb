"""Notes and progress, on standard error."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

LOG_SECONDS = 10.0  # between lines of progress, at the least


def time_left(seconds: float, done: float, ahead: float) -> str:
    """As a clause, if so much was done in these seconds; empty if that cannot be told."""
    if not done or ahead <= 0:
        return ""
    left = seconds * ahead / done
    size, unit = (3600, "h") if left > 7200 else (60, "min") if left > 120 else (1, "s")
    return f"; about {left / size:,.0f} {unit} left"


class Messages:
    """Prints notes unless quiet, and keeps them for the result."""

    def __init__(self, quiet: bool = False) -> None:
        self.quiet = quiet
        self.notes: list[str] = []
        self._compiling, self._began, self._next_line = False, time.monotonic(), LOG_SECONDS

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            self.status(text)

    def warn(self, text: str) -> None:
        """Something that bears on whether to trust a result. It shows even when quiet."""
        warnings.warn(text, UserWarning, stacklevel=4)

    def status(self, text: str) -> None:
        """Something about this run only, which the result does not keep."""
        if not self.quiet:
            print(text, file=sys.stderr, flush=True)

    def compiling(self, saved: bool) -> None:
        when = (
            "on every run, for want of a folder that only you can write. Name one in "
            "NUMBA_CACHE_DIR"
        )
        if not self._compiling:
            self._compiling, when = True, "on first use only" if saved else when
            self.status(f"Compiling for this processor. It takes a few seconds, {when}.")

    def pace(self, usual: int) -> Callable[[bool], None]:
        """For a fit of many passes. Call it after each, with False for one that was saved."""
        began, passes, said = time.monotonic(), list[bool](), 0.0

        def passed(made: bool) -> None:
            nonlocal said
            passes.append(made)
            if (elapsed := time.monotonic() - began) >= said + LOG_SECONDS:
                said, ahead = elapsed, usual - len(passes)
                of = f" of about {usual}" * (ahead > 0)
                left = time_left(elapsed, sum(passes), ahead)
                self.status(f"Finished pass {len(passes)}{of}, after {elapsed:,.0f} s{left}.")

        return passed

    @contextmanager
    def progress(
        self, label: str, total: int | None, unit: str = ""
    ) -> Iterator[Callable[..., object]]:
        """Yields `advance(n=1)`. A terminal or notebook gets a bar; a log, a line now and then."""
        if self.quiet or not (sys.stderr.isatty() or "ipykernel" in sys.modules):
            done, began = 0, time.monotonic()

            def advance(n: int = 1) -> None:
                nonlocal done
                done, elapsed = done + n, time.monotonic() - self._began
                if elapsed >= self._next_line and total != 1:
                    self._next_line = elapsed + max(LOG_SECONDS, elapsed / 10)
                    share = f"{done:,} of {total:,}" if total else f"{done:,}"
                    left = time_left(time.monotonic() - began, done, (total or 0) - done)
                    share = f"{share} {unit}".strip()
                    self.status(f"{label}: {share}, after {elapsed:,.0f} s{left}.")

            yield advance
            return
        from tqdm import tqdm

        with tqdm(desc=label, total=total, unit=f" {unit}", delay=0.5, leave=False) as bar:
            yield bar.update
