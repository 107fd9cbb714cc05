import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf

import botorch_hetgp as bh
from botorch_hetgp import optimize_batch, qIMSPE
from botorch_hetgp.optim.backtracking import change_point, merge_sequence
from botorch_hetgp.space.region import Region
from tests.oracles import close, fitted, tensor, unit_box


def test_backtracking_trades_little_gain_for_exact_replicates(device):
    model, box = fitted(d=1, device=device), unit_box(1, device)
    acqf = qIMSPE(model, box)
    merged, plain = (
        optimize_batch(acqf, box, 12, backtrack=backtrack, seed=0) for backtrack in (True, False)
    )
    assert merged.is_replicate.sum() > plain.is_replicate.sum() and plain.curve is None
    assert merged.value > plain.value - 0.0102 and len(merged.curve) == 13
    close(merged.curve[[0, merged.merges]], acqf.imspe_after(torch.stack([plain.X, merged.X])))
    close(merged.value, acqf(merged.X))
    seen = [tuple(x) for x in model.replicates.sites.tolist()]
    for x, flag in zip(merged.X.tolist(), merged.is_replicate):
        assert flag == (tuple(x) in seen)
        seen.append(tuple(x))


def test_the_joint_search_is_as_good_as_botorchs_greedy_one():
    acqf, box = qIMSPE(fitted(), unit_box(2), X_pending=[[0.9, 0.9]]), unit_box(2)
    greedy, _ = optimize_acqf(acqf, box, q=5, num_restarts=4, raw_samples=64, sequential=True)
    assert optimize_batch(acqf, box, 5, backtrack=False).value >= acqf(greedy) - 1e-3


def test_nearest_pairs_merge_midway_or_onto_a_site():
    X, sites = tensor([[0.5], [0.52], [0.1]]), tensor([[0.0], [0.9]])
    close(
        merge_sequence(X, sites, Region([0, 1])),
        [[0.5, 0.52, 0.1], [0.51, 0.51, 0.1], [0.51, 0.51, 0], [0.9, 0.9, 0]],
    )


def test_the_change_point_is_where_the_curve_leaves_its_plateau():
    loss = torch.cat([torch.zeros(8), 0.02 + 0.01 * torch.arange(17)]).double()
    assert change_point(1 - loss, 0.0) == 7
    assert change_point(tensor([1.0, 0.9999, 0.5]), 1e-3) == 1
    assert change_point(tensor([1.0, 0.5]), 1e-3) == 0


def test_each_run_of_a_greedy_batch_is_the_best_given_those_before_it():
    model, grid = fitted(d=1), torch.linspace(0, 1, 501, dtype=torch.float64).view(-1, 1, 1)
    proposal, seen = (
        optimize_batch(bh.ContourSUR(model, 0.5), unit_box(1), 8),
        model.replicates.sites,
    )
    for k, (x, repeated) in enumerate(zip(proposal.X, proposal.is_replicate)):
        acqf = bh.ContourSUR(model, 0.5, X_pending=proposal.X[:k])
        assert acqf(x) >= acqf(grid).max() - 0.02
        assert repeated == (seen == x).any()
        seen = torch.cat([seen, x[None]])
    assert proposal.is_replicate.any()


def row(*coefficients, rhs):
    return torch.arange(2), tensor(coefficients), rhs


POOL = torch.rand(6, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
SPACES = {
    "narrow box": ({}, lambda X: (X >= 0.2) & (X <= 0.45)),
    "small grid": (
        {"steps": {0: 0.1, 1: 0.05}},
        lambda X: (20 * X - (20 * X).round()).abs() < 1e-9,
    ),
    "fine grid": (
        {"steps": {0: 0.001, 1: 0.001}},
        lambda X: (1e3 * X - (1e3 * X).round()).abs() < 1e-9,
    ),
    "mixed": ({"steps": {1: 0.25}}, lambda X: X[:, 1] % 0.25 == 0),
    "fixed": ({"fixed_features": {-1: 0.3}}, lambda X: X[:, 1] == 0.3),
    "all fixed": ({"fixed_features": {0: 0.1, 1: 0.3}}, lambda X: tensor([0.1, 0.3]) == X),
    "inequality": (
        {"inequality_constraints": [row(-1, -1, rhs=-0.6)]},
        lambda X: X.sum(-1) <= 0.6 + 1e-8,
    ),
    "equality": (
        {"equality_constraints": [row(1, 2, rhs=1.1)]},
        lambda X: (X @ tensor([1, 2]) - 1.1).abs() < 1e-8,
    ),
    "mixed equality": (
        {"equality_constraints": [row(1, 2, rhs=1.1)], "steps": {1: 0.25}},
        lambda X: ((X @ tensor([1, 2]) - 1.1).abs() < 1e-8) & (X[:, 1] % 0.25 == 0),
    ),
    "fixed inequality": (
        {"inequality_constraints": [row(-1, -1, rhs=-0.6)], "fixed_features": {1: 0.3}},
        lambda X: (X[:, 0] <= 0.3 + 1e-8) & (X[:, 1] == 0.3),
    ),
    "pool": ({"candidates": POOL}, lambda X: (X[:, None] == POOL).all(-1).any(-1)),
}


@pytest.mark.parametrize("name", SPACES)
def test_both_optimisers_stay_in_the_allowed_region(name):
    (options, allowed), model = SPACES[name], fitted()
    box = tensor([[0.2, 0.2], [0.45, 0.45]]) if name == "narrow box" else unit_box(2)
    for acqf in (qIMSPE(model, unit_box(2)), bh.PlugInLogEI(model)):
        # A large tolerance makes any site tempting, also one that is not allowed.
        assert allowed(
            bh.optimize_lookahead(acqf, box, horizon=2, tolerance=3.0, **options).path
        ).all()
        X = optimize_batch(acqf, box, 8, X_pending=[[0.77, 0.77]], **options).X
        assert len(X) == 8 and allowed(X).all()


@pytest.mark.parametrize("name", ["fine grid", "mixed", "inequality", "equality", "mixed equality"])
def test_a_restricted_search_finds_the_best_allowed_setting(name):
    options, allowed = SPACES[name]
    acqf, line = bh.IMSPE(fitted(), unit_box(2)), torch.linspace(0, 1, 101, dtype=torch.float64)
    grid = torch.cartesian_prod(line, line)
    grid = grid[allowed(grid).view(len(grid), -1).all(-1)]
    assert (
        bh.optimize_lookahead(acqf, unit_box(2), horizon=-1, **options).value
        >= acqf(grid[:, None]).max() - 2e-3
    )


def test_a_step_that_lands_beside_a_site_by_rounding_becomes_the_site():
    X = tensor([0.0, 0.1, 0.2, 0.3, 0.6, 0.7] * 2)
    acqf = qIMSPE(bh.fit_hetgp(bh.HetGP(X, torch.randn(12))), [0.25, 0.35])
    assert (
        bh.optimize_lookahead(
            acqf, [0, 0.35], horizon=-1, steps={0: 0.1}, inequality_constraints=[([0], [1.0], 0.25)]
        ).X
        == 0.3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inequality_constraints": [row(1, 1, rhs=3.0)]}, "No setting"),
        ({"candidates": [[2.0, 2.0]]}, "No setting"),
        ({"fixed_features": {0: 2.0}}, "outside its bounds"),
        ({"steps": {2: 1}}, "numbered 0 to 1"),
        ({"steps": {0: 0}}, "positive"),
        ({"equality_constraints": [([[0, 0], [1, 0]], [1.0, 1.0], 1.0)]}, "several runs"),
    ],
)
def test_impossible_regions_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        optimize_batch(qIMSPE(fitted(), unit_box(2)), unit_box(2), 2, **options)


@pytest.mark.parametrize("seed", range(3))
def test_the_shortlist_of_a_long_list_holds_nearly_its_best_run(seed, device):
    model, box = fitted(device=device), unit_box(2, device)
    library = box.new_tensor(np.random.default_rng(seed).random((5000, 2)))
    acqf = bh.LogKG(model, box, guided=False, seed=seed)
    chosen = optimize_batch(acqf, box, 1, candidates=library, seed=seed).X
    acqf = acqf.within(Region(box, model.reader, candidates=library))
    assert (chosen == library).all(-1).any()
    assert acqf(chosen) > acqf(library.unsqueeze(1)).max() - 0.1
