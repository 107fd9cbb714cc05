"""Make one run, in this process or in an executor's, on a random stream of its own."""

import inspect
import math
import os
import random
import socket
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from botorch_hetgp.campaign.store import Outcome, Setting

Simulator = Callable[..., Any]

_seeding = threading.Lock()
_seeded: set[tuple[str, str]] = set()


def process_name() -> str:
    """Tells this process from every other, also on other hosts."""
    return f"{socket.gethostname()}:{os.getpid()}"


def as_outcome(value: Any) -> Outcome:
    """NaN and infinity are failures."""
    y = float(value.item() if hasattr(value, "item") else value)
    return Outcome(y) if math.isfinite(y) else Outcome(None, f"The response was {y}.")


def _simulate(simulate: Simulator, x: Setting, device: str, seed: int) -> Outcome:
    try:
        takes_seed = "seed" in inspect.signature(simulate).parameters
    except (TypeError, ValueError):
        takes_seed = False
    try:
        setting = torch.tensor(x, dtype=torch.float64, device=device)
        return as_outcome(simulate(setting, seed=seed) if takes_seed else simulate(setting))
    except Exception:
        return Outcome(None, traceback.format_exc(limit=-5))


def _seed_generators(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)


def run_in_worker(
    simulate: Simulator, x: Setting, device: str, seed: int, driver: str, token: str
) -> Outcome:
    """Forked workers start with copies of one stream, so each reseeds at its first run.

    Threads share their process's stream and take turns on it, so they must not reseed it.
    """
    if process_name() != driver:
        with _seeding:
            if (process_name(), token) not in _seeded:
                _seeded.add((process_name(), token))
                _seed_generators(seed)
    return _simulate(simulate, x, device, seed)


@contextmanager
def _borrowed_generators(seed: int) -> Iterator[None]:
    states = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(range(torch.cuda.device_count())):
        try:
            _seed_generators(seed)
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


def run_here(simulate: Simulator, x: Setting, device: str, seed: int) -> Future[Outcome]:
    """A resumed script would replay its stream, so each run borrows and seeds the generators."""
    future: Future[Outcome] = Future()
    with _borrowed_generators(seed):
        future.set_result(_simulate(simulate, x, device, seed))
    return future


def count_workers(executor: Executor | None) -> int:
    """How many runs an executor can make at once."""
    if executor is None:
        return 1
    if hasattr(executor, "_max_workers"):
        return executor._max_workers
    if hasattr(getattr(executor, "_client", None), "nthreads"):
        return max(1, sum(executor._client.nthreads().values()))  # type: ignore[attr-defined]
    raise ValueError(
        f"A {type(executor).__name__} does not say how many workers it has. Pass workers."
    )
