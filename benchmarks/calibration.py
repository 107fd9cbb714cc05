"""A default campaign's calibration, beside sequential NPE and ABC."""

import contextlib
import io
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

import botorch_hetgp as bh
from benchmarks.calibration_problems import PROBLEMS, c2st, case, school_cases
from benchmarks.harness import Options, in_workers, isolated, peak_megabytes, stored, table

RUNS = {"sir": 200, "lotka_volterra": 300, "two_moons": 200, "slcp": 500}

# The peer gets this many times the runs, in so many rounds.
_MORE, _ROUNDS = 5, 3


def space_of(prior: list) -> bh.Space:
    """A lognormal prior is searched on the log scale, out to four standard deviations."""
    inputs = {}
    for k, law in enumerate(prior):
        is_log = law.dist.name == "lognorm"
        ends = law.ppf([3e-5, 1 - 3e-5]) if is_log else law.support()
        inputs[f"theta{k}"] = bh.Real(*ends, log=is_log, distribution=law)
    return bh.Space(inputs)


def ours(name: str, observed: np.ndarray, runs: int, seed: int) -> tuple[np.ndarray, float]:
    """The draws, and the processor's seconds without the simulator."""
    problem, start, spent = PROBLEMS[name], time.process_time(), 0.0

    def simulate(seed, **theta):
        nonlocal spent
        before = time.process_time()
        y = problem.simulate(np.array([[*theta.values()]]), np.random.default_rng(seed))[0]
        spent += time.process_time() - before
        return y

    with tempfile.TemporaryDirectory() as folder:
        campaign = bh.Campaign(
            Path(folder, "a.db"),
            space_of(problem.prior),
            observed={"x": observed},
            response=problem.response,
            seed=seed,
        )
        campaign.run(simulate, runs, progress=False)
        return campaign.calibration().X.numpy(), time.process_time() - start - spent


def peer(name: str, observed: np.ndarray, runs: int, seed: int) -> tuple[np.ndarray, float]:
    """sbi's sequential NPE with a spline flow, on the scales of our own model and search."""
    from sbi.inference import NPE
    from sbi.utils import BoxUniform

    problem, rng, spent = PROBLEMS[name], np.random.default_rng(seed), 0.0
    scale = {"log": np.log, "sqrt": np.sqrt}.get(problem.response, np.asarray)
    if is_log := problem.prior[0].dist.name == "lognorm":
        means, sds = (
            torch.tensor([[np.log(p.median()), p.args[0]] for p in problem.prior]).float().T
        )
        prior = torch.distributions.MultivariateNormal(means, sds.square().diag())
    else:
        prior = BoxUniform(*torch.tensor([law.support() for law in problem.prior]).float().T)

    def inputs(theta: torch.Tensor) -> np.ndarray:
        return (theta.exp() if is_log else theta).double().numpy()

    torch.manual_seed(seed)
    start, proposal, seen = time.process_time(), prior, torch.tensor(scale(observed)).float()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        inference = NPE(prior, "nsf", show_progress_bars=False)
        for _ in range(_ROUNDS):
            quiet = {} if proposal is prior else {"show_progress_bars": False}
            theta, before = proposal.sample((runs // _ROUNDS,), **quiet), time.process_time()
            x = torch.tensor(scale(problem.simulate(inputs(theta), rng))).float()
            spent += time.process_time() - before
            inference.append_simulations(theta, x, proposal).train()
            proposal = inference.build_posterior().set_default_x(seen)
        draws = proposal.sample((2000,), show_progress_bars=False)
    return inputs(draws), time.process_time() - start - spent


def modes(name: str, draws: np.ndarray) -> np.ndarray:
    """The share of the draws in each mode that the task's symmetry makes."""
    signs = {"two_moons": draws.sum(1, keepdims=True), "slcp": draws[:, 2:4]}.get(
        name, draws[:, :0]
    )
    return np.bincount(
        (signs > 0) @ 2 ** np.arange(signs.shape[1]), minlength=2 ** signs.shape[1]
    ) / len(draws)


def study(method, name: str, k: int, runs: int, options: Options) -> list[float]:
    observed, exact = case(name, k, options.data)
    draws, seconds = method(name, observed, runs, options.first_seed + k)
    megabytes = peak_megabytes()
    return [c2st(exact[: len(draws)], draws), modes(name, draws).min(), seconds, megabytes]


def cells(method, name: str, runs: int, options: Options) -> list:
    given = [(method, name, k, runs, options) for k in range(1, 1 + options.size(3, 1))]
    scores, least, seconds, megabytes = np.transpose([isolated(study, *g) for g in given])
    figures = ", ".join(f"{score:.2f}" for score in scores), f"{scores.mean():.2f}"
    smallest = f"{least.min():.2f}" if least.min() < 1 else ""
    return [runs, *figures, smallest, f"{seconds.mean():.0f}", f"{megabytes.max():.0f}"]


def tasks(options: Options) -> str:
    """The peer runs the two tasks whose noise is near normal on the scale of a response."""
    rows = []
    for name in list(RUNS)[: options.size(len(RUNS), 1)]:
        rows.append([name, "Ours", *cells(ours, name, options.size(RUNS[name], 30), options)])
        theirs = partial(cells, peer, name, _MORE * RUNS[name], options)
        if PROBLEMS[name].response and (found := stored(f"calibration {name}", theirs, options)):
            rows.append(["", "Sequential NPE", *found])
    return table(["Task", "Method", "Runs", "C2ST", "Mean", "Least mode", "s", "MB"], rows)


def school_case(true, observed, nearest, runs: int, seed: int) -> np.ndarray:
    """For each input: whether our 90% interval and ABC's hold it, and their widths."""
    ends = [
        np.quantile(d, [0.05, 0.95], 0) for d in (ours("school", observed, runs, seed)[0], nearest)
    ]
    return np.array([[(low <= true) & (true <= high), high - low] for low, high in ends])


def school(options: Options) -> str:
    cases = school_cases(options.size(20, 1), options.size(10**6, 1000))
    given = [(*each, options.size(200, 30), options.first_seed + k) for k, each in enumerate(cases)]
    found = np.mean(in_workers(school_case, given, jobs=options.jobs), 0)
    rows = [
        [label, f"{holds.mean():.0%}", *(f"{width:.3f}" for width in widths)]
        for label, (holds, widths) in zip(["Ours", "ABC"], found)
    ]
    return table(["Method", "Intervals that hold", "Width: contact", "Width: recovery"], rows)


def run(options: Options):
    if options.data is not None:
        yield "calibration", tasks(options)
    yield "school", school(options)
