"""Drives the worker within a limit of time, and words what it found."""

import json
import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

WORKER = sys.executable, "-m", "benchmarks.device.worker"
SECONDS_IN_ALL, SECONDS_FOR_ONE = 280, 90
PRECISIONS = "float32", "float64"


def outcomes(tasks: Sequence[str], seconds: float) -> Iterator[dict[str, Any]]:
    """Give each task's outcome. If the worker dies or hangs, a new one takes the next task."""
    deadline, waiting = time.monotonic() + seconds, list(tasks)
    # By default JAX takes most of a GPU's memory, which fails if anything else is running.
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | dict(os.environ)
    while waiting and time.monotonic() < deadline:
        worker = subprocess.Popen([*WORKER, *waiting], stdout=subprocess.PIPE, env=environment)
        lines: queue.Queue[bytes | None] = queue.Queue()
        threading.Thread(target=_forward, args=(worker, lines), daemon=True).start()
        try:
            while waiting and (line := lines.get(timeout=_patience(deadline))):
                waiting.pop(0)
                yield json.loads(line)
            if waiting:
                waiting.pop(0)
                yield {"failure": f"CRASHED: the process ended with status {worker.wait()}"}
        except queue.Empty:
            if time.monotonic() < deadline:
                waiting.pop(0)
                yield {"failure": f"STUCK: no answer in {SECONDS_FOR_ONE} s"}
        finally:
            worker.kill()
            worker.wait()
    yield from ({"text": "not reached", "is_late": True} for _ in waiting)


def _patience(deadline: float) -> float:
    return max(min(deadline - time.monotonic(), SECONDS_FOR_ONE), 0)


def _forward(worker: Any, lines: queue.Queue) -> None:
    with worker.stdout:
        for line in worker.stdout:
            if line.startswith(b'{"'):  # A driver may print too.
                lines.put(line)
    lines.put(None)


def run(checks: Sequence[str], races: Sequence[str], seconds: float = SECONDS_IN_ALL) -> int:
    """Print the report, and return the exit status: 1 after a failure, or 2 if time ran out."""
    single, double = ([f"check:{name}:{dtype}" for name in checks] for dtype in PRECISIONS)
    tasks, begin = ["describe", *single, *double, *(f"race:{n}" for n in races)], time.monotonic()
    found = {}
    for task, outcome in zip(tasks, outcomes(tasks, seconds), strict=True):
        found[task] = outcome
        print(f"{len(found)} of {len(tasks)}: {task}", file=sys.stderr, flush=True)

    def cell(task: str) -> str:
        failure = found[task].get("failure")
        return failure.partition(":")[0] if failure else found[task]["text"]

    lines = ["emjax device check", cell("describe")]
    if found["describe"].get("is_cpu"):
        lines.append("JAX's default device is the CPU, so NO ACCELERATOR WAS CHECKED.")
        lines.append('If there is one, name its JAX, as in: make check-device JAX="jax[cuda13]"')
    lines += [
        "",
        f"{'Against the CPU (largest error)':34}" + "".join(f"{p:14}" for p in PRECISIONS),
    ]
    for name, *own in zip(checks, single, double):
        lines.append(f"{name:34}" + "".join(f"{cell(task):14}" for task in own))
    lines += ["", "20 iterations in float32, once compiled"] * bool(races)
    lines += [f"{name:34}{cell(f'race:{name}')}" for name in races]
    failures = [f"{task}: {own['failure']}" for task, own in found.items() if "failure" in own]
    n_late = sum("is_late" in own for own in found.values())
    took = f"{time.monotonic() - begin:.0f} s"
    lines += ["", *failures, f"{len(failures)} failed and {n_late} were not reached, in {took}."]
    print("", *(line.rstrip() for line in lines), sep="\n")
    return 1 if failures else 2 if n_late else 0
