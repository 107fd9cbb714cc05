"""Our ATO simulator beside the ATO data, and optimisation on SimOpt's simulators."""

import json
import subprocess
from pathlib import Path

import numpy as np
import torch

from benchmarks.harness import Options, in_workers, isolated, mean_and_error, table, timed
from benchmarks.optimisation import BATCH, Ours, Peer, optimise
from benchmarks.problems import from_files
from botorch_hetgp.replicates import find_replicates
from botorch_hetgp.test_functions import ATO

# Problems of `simoptlib`, each with the box to use.
SIMOPT = {
    "SSCONT-1": [(0, 1500), (10, 1500)],
    "PARAMESTI-1": [(0.1, 10)] * 2,
    "AMBULANCE-1": [(0, 20)] * 4,
}

# Every recommendation is judged on this many runs of stream 0, which no study uses.
JUDGING_RUNS = 500


class SimOpt:
    """A problem on the unit cube, which starts with 2 runs at each of 4d + 4 sites."""

    def __init__(self, name: str, server: subprocess.Popen) -> None:
        self._server, self._box = server, torch.tensor(SIMOPT[name], dtype=torch.float64).T
        self.d, self.replicates = self._box.shape[1], 2
        self.sites, self.bounds = (
            4 * self.d + 4,
            torch.stack([0 * self._box[0], 0 * self._box[0] + 1]),
        )

    def mean(self, x: torch.Tensor, stream: int, runs: int) -> float:
        request = [self._box[0].lerp(self._box[1], x).tolist(), stream, runs]
        print(json.dumps(request), file=self._server.stdin, flush=True)
        return float(self._server.stdout.readline())

    def __call__(self, X: torch.Tensor) -> torch.Tensor:
        return X.new_tensor([[self.mean(x, int(torch.randint(1, 2**30, ())), 1)] for x in X])


def simopt_study(python: Path, method, name: str, seed: int) -> tuple[float, int]:
    command = [python, "-I", Path(__file__).with_name("simopt_server.py"), name]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as server:
        problem = SimOpt(name, server)
        study = optimise(method, problem, BATCH, seed, 12 * BATCH)
        return problem.mean(torch.from_numpy(study.recommended[-1]), 0, JUDGING_RUNS), study.sites


def simopt(options: Options) -> str:
    seeds, rows = {Ours: options.seeds(10), Peer: options.seeds(5) if options.peer else []}, []
    for name in SIMOPT:
        rows.append([name])
        for method in filter(seeds.get, seeds):
            tasks = [(options.simopt, method, name, seed) for seed in seeds[method]]
            value, sites = np.array(in_workers(simopt_study, tasks, jobs=options.jobs)).T
            rows[-1] += [mean_and_error(value), f"{sites.mean():.0f}"]
    return table(["Problem", "LogKG", "Sites", *["Peer", "Sites"] * options.peer], rows)


def ato(options: Options) -> str:
    torch.manual_seed(0)
    X = torch.rand(options.size(50, 2), 8, dtype=torch.float64)
    rows = [["Time of a run", f"{1e3 * timed(ATO(), X)[1] / len(X):.0f} ms"]]
    if options.data is not None:
        split = from_files(options.data, "ato")
        theirs = find_replicates(split.test_X, split.test_Y[:, 0])
        X, y = (part[theirs.index < 200] for part in (split.test_X, split.test_Y[:, 0]))
        theirs, ours = find_replicates(X, y), find_replicates(X, ATO()(X))
        slope, offset = np.polyfit(theirs.means, ours.means, 1)
        variances = [part.within_ss / (part.counts - 1) for part in (ours, theirs)]
        variances[1] = slope**2 * variances[1]
        gap = (ours.means - offset - slope * theirs.means).square().mean().sqrt()
        expected = (sum(variances) / ours.counts).mean().sqrt()
        logs = torch.stack(variances).log()
        rows += [
            ["Our site means, from the data's y", f"{offset:.1f} + {slope:.1f} y"],
            [
                "The RMS gap from that line, and what noise explains",
                f"{gap:.2f} and {expected:.2f}",
            ],
            ["Our noise variance over the data's", f"{(logs[0] - logs[1]).mean().exp():.2f}"],
            ["The correlation of the log sample variances", f"{logs.corrcoef()[0, 1]:.2f}"],
        ]
    return table(["Measure", "Result"], rows)


def run(options: Options):
    yield "ato", isolated(ato, options)
    if options.simopt is not None:
        yield "simopt", simopt(options)
