"""The Replication paper's sequential study of the ATO simulator, beside a space-filling design."""

import time

import torch

import botorch_hetgp as bh
from benchmarks.harness import Options, isolated, table
from botorch_hetgp.test_functions import ATO

BATCH = 48


def ato_study(sequential: bool, options: Options) -> list[str]:
    """From 100 sites with 1 to 10 runs each, or from a Latin hypercube, to 2,000 runs."""
    torch.manual_seed(0)
    problem, budget, start = ATO(), options.size(2000, 12), time.process_time()
    bounds, steps = problem.bounds.to(options.device), dict.fromkeys(range(8), 1 / 19)
    X = bh.initial_design(
        options.size(100, 4) if sequential else budget,
        bounds,
        method="lhs",
        replicates=1,
        steps=steps,
        seed=0,
    )
    if sequential:
        X = X.repeat_interleave(torch.randint(1, options.size(11, 3), (len(X),)).to(X.device), 0)
    model = bh.fit_hetgp(bh.HetGP(X, problem(X), bounds=bounds), progress=False)
    while left := budget - len(model.train_targets):
        X = bh.optimize_batch(bh.qIMSPE(model, bounds), bounds, min(left, BATCH), steps=steps).X
        model = bh.update_hetgp(model, X, problem(X), progress=False)
    minutes = (time.process_time() - start) / 60
    torch.manual_seed(1)
    test_X = torch.randint(20, (options.size(1000, 2), 8), dtype=torch.float64) / 19
    test_Y = torch.stack([problem(test_X) for _ in range(2)])
    # The product of two runs' errors leaves out their noise.
    errors = test_Y - model.posterior(test_X).mean[:, 0].cpu()
    rmse = float(errors.prod(0).mean().relu().sqrt())
    score = bh.evaluate(model, test_X.repeat(2, 1), test_Y.flatten()).score
    return [str(len(model.replicates.sites)), f"{rmse:.2f}", f"{score:.2f}", f"{minutes:.1f}"]


def run(options: Options):
    designs = {f"IMSPE, in batches of {BATCH}": True, "Latin hypercube": False}
    rows = [[name, *isolated(ato_study, kind, options)] for name, kind in designs.items()]
    yield "long study", table(["Design", "Sites", "RMSE", "Score", "Minutes"], rows)
