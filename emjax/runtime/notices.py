"""What emjax says unasked: a line at the terminal while it compiles, and warnings."""

import sys
import threading
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

_MESSAGE = "emjax: compiling, which later fits of this kind will skip..."

_lock = threading.Lock()
_open: Counter[str] = Counter()


@contextmanager
def silenced(is_wanted: bool = True) -> Iterator[None]:
    """Show no notice within this context, in any thread."""
    with _lock:
        _open["silences"] += is_wanted
    try:
        yield
    finally:
        with _lock:
            _open["silences"] -= is_wanted


@contextmanager
def compiling() -> Iterator[None]:
    """Show the notice for as long as this context, or one like it in another thread, lasts."""
    stream = sys.stderr
    if _open["silences"] or not _is_terminal(stream):
        yield
        return
    with _lock:
        _open["notices"] += 1
        _show(stream, f"\r{_MESSAGE}")
    try:
        yield
    finally:
        with _lock:
            _open["notices"] -= 1
            if not _open["notices"]:
                _show(stream, f"\r{' ' * len(_MESSAGE)}\r")


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however many of our calls lie between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("emjax.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_terminal(stream: TextIO) -> bool:
    try:
        return stream.isatty()
    except (AttributeError, OSError, ValueError):  # It is absent, a logger's stand-in, or closed.
        return False


def _show(stream: TextIO, text: str) -> None:
    with suppress(OSError, ValueError):  # A terminal that has hung up must not end a fit.
        print(text, end="", file=stream, flush=True)
