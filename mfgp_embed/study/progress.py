"""The lines in which a study says what it is doing."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

Say = Callable[[str], None]

# Seconds until the first reminder that a study is still busy. The gaps then double, up to the second number.
_FIRST_REMINDER, _LONGEST_SILENCE = 30, 3600


def speaker(progress: bool | Say) -> Say:
    """What takes the lines of progress."""
    if callable(progress):
        return progress
    return (lambda line: print(line, file=sys.stderr, flush=True)) if progress else lambda line: None


@contextmanager
def reminders(say: Say, activity: str) -> Iterator[None]:
    """Say now and then, from another thread, that an activity is still going on."""
    over = threading.Event()

    def remind() -> None:
        elapsed = 0
        while not over.wait(gap := min(max(elapsed, _FIRST_REMINDER), _LONGEST_SILENCE)):
            elapsed += gap
            say(f"Still {activity}, after {timedelta(seconds=elapsed)}.")

    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        over.set()
