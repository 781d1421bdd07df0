"""Ctrl-C, put off until a round ends and the state is whole."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from emjax.execution.checkpoints import Checkpoint, Resumable
from emjax.execution.scheduler import Job, run_job
from emjax.execution.shards.processes import Processes


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Yield an event that one Ctrl-C sets; a second raises. A program's own handler is kept."""
    asked = threading.Event()
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not is_ours or threading.current_thread() is not threading.main_thread():
        yield asked
        return

    def note(*_: object) -> None:
        if asked.is_set():
            raise KeyboardInterrupt
        asked.set()

    signal.signal(signal.SIGINT, note)
    try:
        yield asked
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def run_resumably(
    job: Job,
    work: Resumable,
    threads: int,
    tick: Callable[[], None],
    checkpoint: Checkpoint | None,
    processes: Processes,
) -> bool:
    """Run a job that changes `work`, with checkpoints, and say whether it ran to its end.

    After Ctrl-C, `work` is as a whole round left it. All processes stop after the same round.
    """
    if checkpoint:
        checkpoint.resume(work)
    whole, stops = work.snapshot(), False

    def should_stop() -> bool:
        nonlocal whole, stops
        whole, stops = work.snapshot(), any(processes.gather(asked.is_set()))
        if checkpoint and not stops:
            checkpoint.save(work, at_once=False)
        return stops

    with deferred_interrupt() as asked:
        try:
            run_job(job, threads, tick, should_stop)
        except KeyboardInterrupt:  # A second one, which may have come half way through a round.
            if processes.count > 1 or not any(map(len, whole["traces"])):
                raise
            work.restore(whole)
            stops = True
        if checkpoint:
            checkpoint.save(work, at_once=True)
    return not stops and (processes.count > 1 or not asked.is_set())
