"""Our ATO simulator beside the ATO data."""

import numpy as np
import torch

from benchmarks.harness import Options, isolated, table, timed
from benchmarks.problems import from_files
from botorch_hetgp.replicates import find_replicates
from botorch_hetgp.test_functions import ATO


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
