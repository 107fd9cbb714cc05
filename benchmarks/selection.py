"""Choosing among a few noisy policies, beside the procedure of Kim and Nelson (2001).

A choice is right if its mean is within 1 of the best.
"""

import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import botorch_hetgp as bh
from benchmarks.harness import Options, in_workers, table

KINDS, SIZES = ("scattered", "one ahead"), (2, 5, 10, 20)

# For each size of a batch, the number of studies. One run at a time is slow.
SEEDS = {8: 20, 1: 10}

# A study that has not stopped ends at this many runs for each policy.
_MOST_RUNS = 400


def policies(kind: str, k: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The means and the sds of k policies whose runs are normal."""
    rng = np.random.default_rng([seed, k])
    means = (
        2 * rng.normal(size=k) if kind == "scattered" else 2.0 * (np.arange(k) == rng.integers(k))
    )
    return means, np.exp(rng.uniform(0, np.log(6), k))


def kim_nelson(means, sds, rng, first: int = 10, alpha: float = 0.1) -> tuple[int, int]:
    """The choice and the runs of their procedure, with an indifference zone of 1."""
    k, runs = len(means), rng.normal(means, sds, (first, len(means)))
    h2 = (first - 1) * ((2 * alpha / (k - 1)) ** (-2 / (first - 1)) - 1)
    reach = h2 * (runs[:, :, None] - runs[:, None]).var(0, ddof=1)
    totals, left, stage, spent = runs.sum(0), np.arange(k), first, k * first
    while True:
        margin = (reach[np.ix_(left, left)] - stage).clip(0) / 2
        left = left[(totals[left, None] >= totals[left] - margin).all(1)]
        if len(left) == 1:
            return int(left[0]), spent
        totals[left] += rng.normal(means[left], sds[left])
        stage, spent = stage + 1, spent + len(left)


def ours(means, sds, rng, batch: int) -> tuple[int, int]:
    """The same of a default campaign, which goes on in batches until its status says enough."""
    space = bh.Space({"policy": bh.Choice(range(len(means)))})
    with tempfile.TemporaryDirectory() as folder:
        campaign = bh.Campaign(Path(folder, "a.db"), space, "optimize", seed=int(rng.integers(999)))
        for _ in range(_MOST_RUNS * len(means) // batch):
            sheet = campaign.ask(batch)
            which = sheet["policy"].to_numpy(int)
            campaign.tell(sheet.assign(y=rng.normal(means[which], sds[which])))
            if campaign.status(1.0).figures["enough"]:
                break
        return int(campaign.recommend().X), len(campaign.data()[0])


def study(kind: str, k: int, seed: int, batch: int) -> list[float]:
    means, sds = policies(kind, k, seed)
    methods = partial(ours, batch=batch), kim_nelson
    found = [method(means, sds, np.random.default_rng(seed)) for method in methods]
    return [each for choice, runs in found for each in (means[choice] >= means.max() - 1, runs)]


def run(options: Options):
    rows = []
    for batch, count in SEEDS.items():
        sizes = SIZES if batch > 1 else SIZES[:2]
        for kind, k in product(KINDS, sizes[: options.size(len(sizes), 1)]):
            tasks = [(kind, k, options.first_seed + seed, batch) for seed in options.seeds(count)]
            found = np.mean(in_workers(study, tasks, jobs=options.jobs), 0)
            rows.append([batch, kind, k, *map(format, found, [".0%", ".0f"] * 2)])
    titles = ["Batch", "Means", "Policies", "Right", "Runs", "Peer: right", "Runs"]
    yield "selection", table(titles, rows)
