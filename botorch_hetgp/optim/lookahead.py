"""Choose one run: replicate or explore."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_hetgp.checks import ArrayLike, check_count
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.optim.horizons import AdaptHorizon, Horizon, TargetHorizon
from botorch_hetgp.optim.proposal import Proposal
from botorch_hetgp.optim.search import NUM_RESTARTS, RAW_SAMPLES, Search
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.constraints import Constraint


def _best_replicates(
    search: Search, planned: Points, sites: Points, count: int
) -> tuple[Tensor, Tensor]:
    """The best replicate, the best after that one, and so on: their indices and log gains."""
    chosen, gains = [], []
    for _ in range(count):
        gain, site = search.criterion.scorer(planned)(sites).max(0, keepdim=True)
        planned = planned.join(sites[site])
        chosen.append(site)
        gains.append(gain)
    return torch.cat(chosen), torch.cat(gains)


def roll_out(search: Search, planned: Points, sites: Points, horizon: int) -> tuple[Tensor, Tensor]:
    """The winning path after the `planned` runs: its settings, and their log gains in turn.

    Path p replicates p times, explores once, and replicates until it has `horizon` + 1 runs.
    """
    criterion, device = search.criterion, sites.X.device
    paths = torch.arange(max(horizon, 0) + 1, device=device)
    if horizon < 0 or len(sites) == 0:
        return search.explore(planned, len(planned) + paths[:1], sites.X[:0].unsqueeze(0))

    replicates, replicate_gains = _best_replicates(search, planned, sites, horizon + 1)
    prefix = planned.join(sites[replicates[:-1]])
    X, explore_gains = search.explore(
        prefix, len(planned) + paths, sites.X[replicates].unsqueeze(1)
    )
    if horizon == 0:
        replicate = replicate_gains[0] >= explore_gains[0] - search.tolerance
        return (sites.X[replicates], replicate_gains) if replicate else (X, explore_gains)

    # Row p of `steps` is path p, as indices into `pool`. Below, all paths advance together.
    pool = sites.join(criterion.locate(X))
    steps = replicates.expand(len(paths), -1).clone()
    gains = replicate_gains.expand(len(paths), -1).clone()
    steps[paths, paths], gains[paths, paths] = len(sites) + paths, explore_gains
    # A path may repeat the sites and its own new site, but not the new site of another path.
    owner = torch.arange(len(pool), device=device) - len(sites)
    barred = (owner >= 0) & (owner != paths.unsqueeze(-1))
    for step in range(1, len(paths)):
        values = criterion.scorer(planned.join(pool[steps[:step, :step]]))(pool)
        allowed = values.masked_fill(barred[:step], -torch.inf)
        gains[:step, step], steps[:step, step] = allowed.max(-1)
    urgent = explore_gains[0] - replicate_gains[0] > math.log(criterion.patience(horizon))
    winner = (gains.logsumexp(-1) - search.tolerance * (paths == 0)).argmax() * ~urgent
    return pool.X[steps[winner]], gains[winner]


@outside_inference
@torch.no_grad()
def choose_run(search: Search, horizon: Horizon) -> Proposal:
    """The first run of the winning path."""
    if isinstance(horizon, TargetHorizon | AdaptHorizon):
        horizon = horizon.choose(search)
    path, gains = roll_out(
        search, search.pending, search.repeatable, check_count("horizon", horizon, -1)
    )
    X = path[:1].clone()
    return search.propose(X, search.value(X, gains[:1]), path=path)


@outside_inference
@torch.no_grad()
def optimize_lookahead(
    acqf: AcquisitionFunction,
    bounds: Bounds,
    *,
    horizon: Horizon = 0,
    X_pending: ArrayLike | None = None,
    steps: Mapping[Any, float] | None = None,
    fixed_features: Mapping[Any, Any] | None = None,
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
    candidates: ArrayLike | None = None,
    tolerance: float | None = None,
    num_restarts: int = NUM_RESTARTS,
    raw_samples: int = RAW_SAMPLES,
    seed: int | None = None,
) -> Proposal:
    """Choose the next run, with a lookahead that is biased towards replicates.

    Each of h + 1 paths has one new site and h replicates. The run explores only if the path that
    explores first gains the most in all, or if no replicate is worth much beside it. After Binois,
    Huang, Gramacy and Ludkovski, "Replication or exploration?", section 3.3.

    Example:
        >>> proposal = optimize_lookahead(IMSPE(model, bounds), bounds, horizon=5)
        >>> model = update_hetgp(model, proposal.X, simulate(proposal.X))

    Args:
        acqf: A criterion of this package.
        bounds: The `Space` or `2 x d` box to search.
        horizon: h. Zero compares the best replicate with the best new site, and -1 searches only
            the continuum. `TargetHorizon` and `AdaptHorizon` choose h from the runs so far.
        X_pending: `p x d` runs under way. By default, those of `acqf`.
        steps: Maps an input to its step from the lower bound. `{0: 1}` makes input 0 an integer.
        fixed_features: Maps an input, by number or by name, to the one value it may take.
        inequality_constraints: As in BoTorch, tuples (indices, coefficients, rhs) for
            Σ coefficients · x[indices] >= rhs.
        equality_constraints: Likewise, with equality.
        candidates: A `k x d` pool to choose from, in which repeats are allowed.
        tolerance: Exploring must gain more than replicating by this share. The default is 0.001
            for IMSPE, 0.1 for `LogKG` and 0.01 for the other criteria.
        num_restarts: Starts for each continuous search, besides one at the best replicate.
        raw_samples: Points from which those starts are picked.
        seed: For those points. By default it is drawn from torch's generator.
    """
    search = Search.of(
        acqf,
        bounds,
        steps=steps,
        fixed_features=fixed_features,
        inequality_constraints=inequality_constraints,
        equality_constraints=equality_constraints,
        candidates=candidates,
        X_pending=X_pending,
        tolerance=tolerance,
        num_restarts=num_restarts,
        raw_samples=raw_samples,
        seed=seed,
    )
    return choose_run(search, horizon)
