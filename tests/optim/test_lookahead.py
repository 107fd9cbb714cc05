import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.exceptions import UnsupportedError
from hypothesis import given
from hypothesis import strategies as st

import botorch_hetgp as bh
from botorch_hetgp import IMSPE, AdaptHorizon, TargetHorizon, allocate_runs, optimize_lookahead
from botorch_hetgp.test_functions import Bump
from tests.acquisition.test_criteria import CRITERIA
from tests.oracles import close, fitted, runs, tensor, unit_box


def plain_paths(model, make, horizon, pool):
    """Each path's settings and log gains, by conditioning the model at every step."""
    for explore_at in range(horizon + 1):
        current, settings, gains = model, [], []
        for step in range(horizon + 1):
            options = pool if step == explore_at else current.replicates.sites
            gain, best = make(current)(options[:, None]).max(0)
            x = options[best][None]
            current = current.condition_on_observations(x, current.posterior(x).mean)
            settings.append(x)
            gains.append(gain)
        yield torch.cat(settings), torch.stack(gains)


@pytest.mark.parametrize("name", ["IMSPE", "EI", "SUR", "ICU"])
@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_lookahead_equals_a_plain_version(name, horizon, seed):
    model, make = bh.fit_hetgp(bh.HetGP(*runs(9, seed=seed), bounds=unit_box(2))), CRITERIA[name]
    pool = torch.cat([model.replicates.sites, torch.rand(60, 2, dtype=torch.float64)])
    paths, acqf = list(plain_paths(model, make, horizon, pool)), make(model)
    totals = torch.stack([gains.logsumexp(0) for _, gains in paths])
    totals[0] -= acqf.replicate_tolerance
    proposal = optimize_lookahead(acqf, unit_box(2), horizon=horizon, candidates=pool)
    urgent = (paths[0][1][0] - paths[1][1][0]).exp() > acqf.patience(horizon)
    winners = [0] if urgent else (totals > totals.max() - 1e-7).nonzero().flatten()
    assert any(torch.equal(proposal.path, paths[p][0]) for p in winners)
    assert torch.equal(proposal.X, proposal.path[:1])
    close(proposal.value, acqf(proposal.X), atol=1e-7)


def test_the_continuous_searches_match_a_fine_grid(device):
    model, box = fitted(d=1, device=device), unit_box(1, device)
    acqf, grid = (
        bh.qIMSPE(model, box),
        torch.linspace(0, 1, 2001, dtype=torch.float64, device=device)[:, None],
    )
    best = max(gains.logsumexp(0) for _, gains in plain_paths(model, CRITERIA["IMSPE"], 3, grid))
    close(acqf(optimize_lookahead(acqf, box, horizon=3, tolerance=0).path), best, atol=1e-3)


def test_the_tolerance_favours_a_replicate_that_is_exact_in_the_users_units():
    X, Y = runs()
    X, box = 0.1 + X * tensor([1 / 3, 7e5]), 0.1 + unit_box(2) * tensor([1 / 3, 7e5])
    acqf = IMSPE(bh.fit_hetgp(bh.HetGP(X, Y)), box)
    eager, continuum = (optimize_lookahead(acqf, box, horizon=h, tolerance=5.0) for h in (0, -1))
    assert eager.is_replicate and (eager.X == X).all(-1).any() and "replicate" in repr(eager)
    assert not continuum.is_replicate and continuum.value > eager.value


def test_a_noiseless_response_is_not_replicated():
    X = torch.linspace(0, 1, 8, dtype=torch.float64).repeat(2)[:, None]
    model = bh.fit_hetgp(bh.HetGP(X, (9 * X).sin()))
    for acqf in (IMSPE(model, unit_box(1)), bh.PlugInLogEI(model)):
        assert not optimize_lookahead(acqf, unit_box(1), horizon=5).is_replicate


def test_pending_runs_act_as_if_made():
    model, box, pending = fitted(), unit_box(2), tensor([[1.0, 0.5], [0.9, 0.1]])
    expected = optimize_lookahead(
        IMSPE(model.condition_on_observations(pending, [0.0, 0.0]), box), box, horizon=2, seed=1
    )
    by_option = optimize_lookahead(IMSPE(model, box), box, horizon=2, X_pending=pending, seed=1)
    by_criterion = optimize_lookahead(IMSPE(model, box, X_pending=pending), box, horizon=2, seed=1)
    for proposal in (by_option, by_criterion):
        close(proposal.X, expected.X, atol=1e-3)


def test_the_target_horizon_follows_its_recursion():
    def horizon(order, **options):
        model = bh.HomGP(tensor(order) / 10, torch.randn(len(order)))
        return (
            len(
                optimize_lookahead(
                    IMSPE(model, [0, 1]), [0, 1], horizon=TargetHorizon(0.5, **options)
                ).path
            )
            - 1
        )

    assert horizon([0, 1, 2]) == 3
    assert horizon([0, 1, 2], max_horizon=2) == 2
    assert horizon([0, 1, 2], initial_runs=2) == 1
    assert horizon([0, 1, 2, 0, 0, 0]) == 3
    assert horizon([0, 1, 2, 0, 0, 0, 0, 0]) == 1


def test_the_target_horizon_steers_the_share_of_sites():
    problem, X = Bump(), torch.linspace(0, 1, 8, dtype=torch.float64).repeat(2)[:, None]
    model = bh.fit_hetgp(bh.HetGP(X, problem(X)))
    for _ in range(50):
        x = optimize_lookahead(
            IMSPE(model, [0, 1]), [0, 1], horizon=TargetHorizon(0.4, initial_runs=16)
        ).X
        model = bh.update_hetgp(model, x, problem(x), refit=False)
    assert abs(len(model.replicates.sites) / 66 - 0.4) < 0.06


def test_the_adapt_horizon_is_a_shortfall_from_the_allocation():
    model, box = fitted(), unit_box(2)
    counts = model.replicates.counts
    shortfalls = set((allocate_runs(model, box, int(counts.sum())) - counts).clamp_min(0).tolist())
    seen = {
        len(optimize_lookahead(bh.PlugInLogEI(model), box, horizon=AdaptHorizon(), seed=s).path) - 1
        for s in range(12)
    }
    assert len(seen) > 1 and seen <= shortfalls


@given(st.integers(0, 3000))
def test_an_allocation_can_keep_the_runs_made(extra):
    counts = fitted().replicates.counts
    budget = int(counts.sum()) + extra
    kept, free = (
        allocate_runs(fitted(), unit_box(2), budget, keep_runs=keep) for keep in (True, False)
    )
    assert kept.sum() == free.sum() == budget and (kept >= counts).all()
    assert (kept <= torch.maximum(free + 1, counts)).all()


def test_bad_requests_are_refused():
    acqf, box = IMSPE(fitted(), unit_box(2)), unit_box(2)
    with pytest.raises(UnsupportedError, match="optimize_acqf"):
        optimize_lookahead(UpperConfidenceBound(fitted(), 1.0), box)
    for horizon in (-2, 1.5, "adapt"):
        with pytest.raises(ValueError, match="horizon"):
            optimize_lookahead(acqf, box, horizon=horizon)
    with pytest.raises(ValueError, match="already made"):
        allocate_runs(fitted(), box, 5, keep_runs=True)
