"""A progress bar that shows itself only when a person is waiting."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_QUIET_SECONDS = 3.0


@contextmanager
def progress_bar(n_starts: int, progress: bool | None) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that takes the number of finished starts and the current iteration."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield lambda done, iteration: None
        return
    lock = threading.Lock()
    with tqdm(
        total=n_starts,
        bar_format="emjax {bar:24} {n}/{total} starts done{postfix} [{elapsed}]",
        delay=0 if progress else _QUIET_SECONDS,
        miniters=0,
        leave=False,
    ) as bar:

        def report(done: int, iteration: int) -> None:
            with lock:
                bar.set_postfix_str(f"iteration {iteration}", refresh=False)
                bar.update(done - bar.n)

        yield report
