"""What the benchmarks share: options, worker processes, timing and tables."""

import json
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

PEERS = Path(__file__).with_name("peers.json")


@dataclass(frozen=True)
class Options:
    data: Path | None
    device: str
    jobs: int
    quick: bool
    peer: bool = False
    first_seed: int = 0
    brief: bool = False  # Only the tables of docs/benchmarks.md.

    def seeds(self, count: int) -> range:
        return range(2 if self.quick else count)

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full


def _configure(threads: int) -> None:
    torch.set_num_threads(threads)
    threadpool_limits(threads)
    warnings.simplefilter("ignore")


def in_workers(
    function: Callable, tasks: Iterable[tuple], *, jobs: int = 1, threads: int = 1
) -> list:
    """Call `function` on each task, in new processes."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["botorch_hetgp", "hetgpy"])
    with ProcessPoolExecutor(jobs, context, _configure, (threads,)) as pool:
        return [future.result() for future in [pool.submit(function, *task) for task in tasks]]


def isolated(function: Callable, *arguments, threads: int = 1):
    """Call `function` in a process of its own, so that its peak memory is its own."""
    return in_workers(function, [arguments], threads=threads)[0]


def stored(key: str, measure: Callable[[], list | None], options: Options) -> list | None:
    """A slow peer's figures, if `peers.json` has them. With --peer, they are measured anew."""
    if not options.peer:
        return json.loads(PEERS.read_text()).get(key)
    found = measure()
    if not options.quick:
        figures = json.loads(PEERS.read_text()) | {key: found}
        lines = (f"  {json.dumps(name)}: {json.dumps(each)}" for name, each in figures.items())
        PEERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return found


def timed(function: Callable, *arguments, **keywords) -> tuple[object, float]:
    start = time.perf_counter()
    result = function(*arguments, **keywords)
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return result, time.perf_counter() - start


def peak_megabytes() -> float:
    """The peak resident memory of this process, on Linux."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024


def mean_and_error(values: Sequence[float], digits: int = 3) -> str:
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
