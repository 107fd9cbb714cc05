"""Make one run, in this process or in an executor's, on a random stream of its own."""

import inspect
import os
import random
import socket
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

from botorch_hetgp.alerts import warn
from botorch_hetgp.campaign.store.records import (
    Outcome,
    Run,
    Setting,
    as_outcome,
    storable,
)
from botorch_hetgp.checks import check_count

Simulator = Callable[..., Any]

_seeding = threading.Lock()
_seeded: set[tuple[str, str]] = set()


def process_name() -> str:
    """Tells this process from every other, also on other hosts."""
    return f"{socket.gethostname()}:{os.getpid()}"


class FailedRunError(Exception):
    """A run's failure, whose message says all. It is stored without a traceback."""


class Job(NamedTuple):
    """One run, as a worker gets it.

    Attributes:
        simulate: Makes it.
        setting: Its keyword arguments, or else the values of its tensor.
        device: Of that tensor, if the worker has that device.
        outputs: The names that `simulate` must return. A lone number is the first.
        seed: For its random stream.
        lists: The length of each list whose entries are among the `outputs`.
    """

    simulate: Simulator
    setting: Setting | dict[str, Any]
    device: str
    outputs: tuple[str, ...]
    seed: int
    lists: dict[str, int] | None = None


def _parameters(simulate: Simulator) -> inspect.Signature | None:
    try:
        return inspect.signature(simulate)
    except (TypeError, ValueError):
        return None


def _seed_argument(simulate: Simulator, seed: int) -> dict[str, int]:
    signature = _parameters(simulate)
    return {"seed": seed} if signature and "seed" in signature.parameters else {}


def check_simulator(simulate: Simulator, names: Sequence[str] | None) -> None:
    """Refuse one that cannot take these inputs by name, or without `names` one tensor."""
    takes = "one setting, a tensor" if names is None else f"the keyword arguments {list(names)}"
    if not callable(simulate):
        raise TypeError(f"simulate is {simulate!r}. Pass a function of {takes}.")
    # A decorator may supply or rename arguments, so the function that it wraps proves nothing.
    if not hasattr(simulate, "__wrapped__") and (signature := _parameters(simulate)):
        keywords = _seed_argument(simulate, 0) | dict.fromkeys(names or (), 0)
        try:
            signature.bind(*[0] * (names is None), **keywords)
        except TypeError as error:
            raise TypeError(
                f"simulate{signature} cannot be called ({error}). Pass a function of {takes}."
            ) from error


def check_shared_seeds(simulate: Simulator, executor: Executor | None) -> None:
    """Refuse a simulator that its seed could not reach, since threads share their generators."""
    if not (_seed_argument(simulate, 0) or isinstance(executor, ProcessPoolExecutor | None)):
        raise TypeError(
            f"With block='seed' and a {type(executor).__name__}, simulate needs a parameter named "
            "seed. Build its generator from that."
        )


def _usable(device: str) -> torch.device:
    """`device`, or the CPU in a worker that lacks it or was forked from a process that uses it."""
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, RuntimeError):
        return torch.device("cpu")


def _gpus_in_use(job: Job) -> list[int]:
    """The one that the run would draw from, if any. To seed the others would claim their memory."""
    if (device := _usable(job.device)).type == "cuda":
        return [device.index]
    return [torch.cuda.current_device()] if torch.cuda.is_initialized() else []


def _simulate(job: Job, failures: tuple[type[BaseException], ...]) -> Outcome:
    seed = _seed_argument(job.simulate, job.seed)
    try:
        if isinstance(job.setting, dict):
            returned = job.simulate(**seed | job.setting)
        else:
            x = torch.tensor(job.setting, dtype=torch.float64, device=_usable(job.device))
            returned = job.simulate(x, **seed)
        return as_outcome(returned, job.outputs, job.lists)
    except FailedRunError as error:
        return Outcome({}, storable(str(error)))
    except failures:
        return Outcome({}, storable(traceback.format_exc(limit=-5)))


def _seed_generators(job: Job) -> None:
    random.seed(job.seed)
    np.random.seed(job.seed)
    for generator in (
        torch.default_generator,
        *(torch.cuda.default_generators[k] for k in _gpus_in_use(job)),
    ):
        generator.manual_seed(job.seed)


def run_in_worker(job: Job, driver: str, token: str, attempt: int = 0) -> Outcome:
    """Forked workers start with copies of one stream, so each reseeds it for every run.

    Threads share their process's stream and take turns on it, so only the first run reseeds it.
    `attempt` makes a second try another task, or Dask would answer it with the first one's crash.
    """
    if process_name() != driver:
        with _seeding:
            alone = threading.current_thread() is threading.main_thread()
            if alone or (process_name(), token) not in _seeded:
                _seeded.add((process_name(), token))
                _seed_generators(job)
    return _simulate(job, (Exception, SystemExit))


@contextmanager
def _borrowed_generators(job: Job) -> Iterator[None]:
    states = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(_gpus_in_use(job)):
        try:
            _seed_generators(job)
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


def run_here(job: Job) -> Future[Outcome]:
    """A resumed script would replay its stream, so each run borrows and seeds the generators."""
    future: Future[Outcome] = Future()
    with _borrowed_generators(job):
        future.set_result(_simulate(job, (Exception,)))
    return future


def _count_dask_threads(client: Any) -> int:
    """An adaptive cluster grows only while runs wait, so it gets more than it can make yet."""
    threads = list(client.nthreads().values())
    most = getattr(getattr(client.cluster, "_adaptive", None), "maximum", 0) * max(
        threads, default=1
    )
    return int(max(1, sum(threads), min(most, 2 * sum(threads) + 2)))


def _count_workers(executor: Executor | None) -> int:
    """How many runs an executor can make at once."""
    if executor is None:
        return 1
    if hasattr(executor, "_max_workers"):
        return executor._max_workers
    if hasattr(client := getattr(executor, "_client", None), "nthreads"):
        return _count_dask_threads(client)
    raise ValueError(
        f"A {type(executor).__name__} does not say how many workers it has. Pass workers."
    )


def worker_counter(executor: Executor | None, workers: int | None) -> Callable[[], int]:
    """A function that says how many runs to keep in flight."""
    if executor is None and workers not in (None, 1):
        raise ValueError(
            f"workers is {workers}, but there is no executor. Pass one, such as a "
            "ProcessPoolExecutor."
        )
    if workers is None:
        return lambda: _count_workers(executor)
    count = check_count("workers", workers, 1)
    return lambda: count


def warn_of_shared_streams(done: list[Run], output: str) -> None:
    """Counts and rounded responses coincide by chance, so they are left out."""
    results = [(*run.x, y) for run in done if isinstance(y := run.told.get(output), float)]
    results = [result for result in results if round(result[-1], 8) != result[-1]]
    if len(set(results)) < len(results):
        warn(
            "Some replicates are identical. If the simulator is random, its workers share a "
            "generator: give it a parameter named seed, and build the generator from that.",
            RuntimeWarning,
        )
