import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.utils.multi_objective.hypervolume import Hypervolume
from botorch.utils.multi_objective.pareto import is_non_dominated

import botorch_hetgp as bh
from benchmarks.fronts import FRONTS, curve, excess_loss, ours
from botorch_hetgp.acquisition import front_knowledge
from botorch_hetgp.acquisition.hypervolume import HypervolumeUtility, front_of, read_objectives
from botorch_hetgp.acquisition.rivals import first_survey
from botorch_hetgp.acquisition.utility import Survey
from botorch_hetgp.space.region import Region
from tests.oracles import close

BOX = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def models_of(count=2, size=24, device="cpu"):
    """The first two trade off along the first input, and both are best where the second is 1/2."""
    rng = np.random.default_rng(0)
    X = torch.tensor(rng.random((size, 2)), device=device)
    a, off = X[:, 0], (X[:, 1] - 0.5) ** 2
    means = [a - off, 1 - a**2 - off, X[:, 1], (3 * a).sin()][:count]
    return [
        bh.fit_hetgp(bh.HetGP(X, y + 0.05 * X.new_tensor(rng.normal(size=size)), bounds=BOX))
        for y in means
    ]


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_average_reach_is_the_hypervolume(count):
    models = models_of(count)
    utility = HypervolumeUtility(
        read_objectives(models, True, 0.0, None), None, [-0.3] * count, 4000
    )
    survey = first_survey(utility, Region(BOX), np.random.default_rng(0)).select(torch.arange(20))
    utility, Y = utility.within(None, survey), front_of(survey).means
    found = utility.spread * (utility.reach(list(Y.mT)).relu().amax(-1) ** count).mean()
    close(found, Hypervolume(Y.new_full([count], -0.3)).compute(Y), rtol=0.02)


def test_the_gain_agrees_with_brute_force(monkeypatch):
    """Draw results, condition on them, and choose anew along each of many directions."""
    monkeypatch.setattr(bh.LogFrontKG, "_DRAWS", 512)
    monkeypatch.setattr(front_knowledge, "_DIRECTIONS", 64)
    space = bh.Space({"a": bh.Ordered([0.1, 0.5, 0.9]), "b": bh.Ordered([0.3, 0.6])})
    runs = bh.initial_design(6, space, replicates=1, seed=0)
    fixed = {"lengthscale": 0.4, "outputscale": 0.3, "noise": 0.1, "warp": False, "bounds": space}
    models, X = [bh.HomGP(runs, y, **fixed) for y in (runs.a, 1 - runs.a**2)], space.to_tensor(runs)
    angles = torch.linspace(0, np.pi / 2, 401).double()[1::2]
    along = torch.stack([angles.cos(), angles.sin()], -1)[:, None]

    def worth(means):  # ... x settings x 2, to ... x directions x settings
        return ((means.unsqueeze(-3) + 0.5) / along).amin(-1).relu().square()

    torch.manual_seed(0)
    chosen = worth(torch.cat([model.posterior(X).mean for model in models], -1)).argmax(-1)
    for x in X[:3, None]:
        drawn = [
            model.posterior(x, observation_noise=True).rsample(torch.Size([4000]))
            for model in models
        ]
        after = worth(
            torch.cat(
                [
                    m.condition_on_observations(x, y).posterior(X).mean
                    for m, y in zip(models, drawn)
                ],
                -1,
            )
        )
        gain = np.pi / 4 * (after.amax(-1) - after[:, range(200), chosen]).mean()
        close(bh.LogFrontKG(models, space, reference=[-0.5, -0.5])(x).exp()[0], gain, rtol=0.15)


def test_it_works_under_every_optimiser_and_restriction(device):
    *models, cost = models_of(3, device=device)
    acqf = bh.LogFrontKG(ModelListGP(*models), BOX, risk=[0.5, 0], limits=[(cost, None, 0.3)])
    assert (acqf.rivals[:, 1] < 0.4).double().mean() > 0.8 and max(acqf.reference) < 0.3
    box = BOX.to(device)
    X, _ = optimize_acqf(acqf, box, 2, 2, 16, sequential=True, options={"maxiter": 3})
    acqf.set_X_pending(X)
    assert bh.optimize_lookahead(acqf, box, horizon=1, fixed_features={1: 0.2}).X[0, 1] == 0.2
    batch = bh.optimize_batch(acqf, box, 10, steps={0: 0.25}, per_batch=[1]).X
    assert (batch[:, 0] % 0.25 == 0).all() and len(batch[:, 1].unique()) == 1


def test_units_directions_and_the_order_of_inputs_change_nothing():
    first, second = models_of()
    table = pd.DataFrame(first.train_inputs[0].numpy(), columns=["a", "b"])
    space, flipped = (bh.Space(dict.fromkeys(names, bh.Real(0, 1))) for names in ("ab", "ba"))
    models = {
        "gain": bh.fit_hetgp(bh.HetGP(table, first.train_targets, bounds=space)),
        "cost": bh.fit_hetgp(bh.HetGP(table, -1e4 * second.train_targets, bounds=flipped)),
    }
    plain = bh.pareto_front([first, second], BOX, reference=[0, 0])
    other = bh.pareto_front(models, space, maximize=[True, False], reference=[0, 0])
    assert other.attrs["hypervolume"] == pytest.approx(1e4 * plain.attrs["hypervolume"], rel=0.03)
    assert abs(other.b - 0.5).max() < 0.2 and other.cost_mean.is_monotonic_decreasing


def test_the_front_is_of_predicted_means_and_not_of_lucky_runs():
    first, second = models_of(size=60)
    lucky = bh.update_hetgp(first, [[0.2, 0.02]], [0.4], refit=False)
    front = bh.pareto_front([lucky, second], BOX, size=20)
    assert len(front) == 20 and abs(front.x1 - 0.5).max() < 0.2 and np.ptp(front.x0) > 0.8
    assert is_non_dominated(torch.tensor(front[["y0_mean", "y1_mean"]].to_numpy())).all()
    assert np.allclose(front.y1_sd, second.predict(front[["x0", "x1"]])["sd"])
    assert 0 < front.attrs["regret"] < 0.15 and front.probability.between(0.2, 1).all()


def test_among_few_settings_the_probability_agrees_with_sampling():
    fixed = {"lengthscale": 0.7, "outputscale": 0.3, "noise": 0.01, "warp": False}
    models = [bh.HomGP(m.train_inputs[0], m.train_targets, **fixed) for m in models_of(size=8)]
    X = torch.rand(12, 2, generator=torch.Generator().manual_seed(0)).double()
    front = bh.pareto_front(models, BOX, candidates=X)
    Y = torch.cat([model.posterior(X).rsample(torch.Size([4000])) for model in models], -1)
    rows = torch.cdist(torch.tensor(front[["x0", "x1"]].to_numpy()), X).argmin(-1)
    assert np.allclose(front.probability, is_non_dominated(Y).double().mean(0)[rows], atol=0.07)


def test_a_study_finds_most_of_the_hypervolume_and_replicates():
    torch.manual_seed(0)
    X, answer = ours(FRONTS["vehicle"], 0, 48)
    assert FRONTS["vehicle"].loss(answer) < 0.06 < FRONTS["vehicle"].loss(X[:8])
    assert len(X.unique(dim=0)) <= 42


def test_of_the_settings_that_hit_a_target_the_steady_one_wins():
    torch.manual_seed(0)
    X = bh.initial_design(20, BOX, replicates=3, seed=0)
    model = bh.fit_hetgp(bh.HetGP(X, torch.normal(*curve(X)), bounds=BOX))
    batch = bh.optimize_batch(bh.LogKG(model, BOX, target=1.0), BOX, 8).X
    best = bh.recommend(bh.update_hetgp(model, batch, torch.normal(*curve(batch))), BOX, target=1.0)
    mean, sd = curve(best.X)
    assert abs(mean - 1) < 0.05 and sd < 0.06 and best.regret < 0.01
    with pytest.raises(ValueError, match="Leave out risk"):
        bh.recommend(model, BOX, target=1.0, risk=1.0)


def test_a_plate_spreads_over_the_settings_that_could_be_best():
    model = models_of(2, 12)[1]
    assert len(bh.optimize_batch(bh.LogKG(model, BOX), BOX, 96, seed=0).X.unique(dim=0)) > 12


def test_a_campaign_trades_a_measured_output_against_a_known_one_and_a_target(tmp_path):
    def simulate(a, b, seed):
        noise = 0.02 * np.random.default_rng(seed).normal(size=2)
        return {"yield": a + noise[0], "pH": 6 + 2 * b + noise[1]}

    space, goals = (
        bh.Space(dict.fromkeys("ab", bh.Real(0, 1))),
        {"yield": "max", "cost": "min", "pH": 7.0},
    )
    campaign = bh.Campaign(
        tmp_path / "c.db", space, objectives=goals, known={"cost": {"a": 3}}, seed=0
    )
    campaign.run(simulate, 40, stop_within=0.5)
    front = campaign.front()
    assert len(campaign.to_frame()) < 40 and front.attrs["regret"] <= 0.5
    assert abs(front.b - 0.5).median() < 0.05 and np.allclose(front.cost_mean, 3 * front.a)
    assert campaign.replay(2).hypervolume.iloc[-1] == pytest.approx(
        front.attrs["hypervolume"], rel=0.1
    )
    with pytest.raises(ValueError, match=r"front\(\)"):
        campaign.recommend()
    campaign.change(objectives={"pH": 6.5})
    assert campaign.recommend().X[0, 1] == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_search_for_a_target_leaves_the_first_setting_that_hits(seed):
    assert excess_loss(True, seed, 64) < 0.03**2


def test_a_large_batch_gains_as_much_as_a_joint_one(monkeypatch, device):
    model = models_of(device=device)[0]
    joint = bh.optimize_batch(bh.qIMSPE(model, BOX), BOX, 40, seed=0)
    monkeypatch.setattr("botorch_hetgp.optim.batch._JOINTLY", 39)
    quick = bh.optimize_batch(bh.qIMSPE(model, BOX), BOX, 40, seed=0)
    close(quick.value, joint.value, atol=0.02)
    assert len(quick.X.unique(dim=0)) < 40 and len(quick.curve) == 1


def test_half_of_a_search_fills_the_space_and_the_rest_keeps_to_the_front(device):
    models = models_of(size=64, device=device)
    box = BOX.to(device)
    filling, rest = bh.optimize_batch(bh.LogFrontKG(models, box), box, 8, seed=0).X.split(4)
    assert (rest[:, 1] - 0.5).abs().mean() < (filling[:, 1] - 0.5).abs().mean() / 2
    falls = [sum(bh.qIMSPE(model, box)(X) for model in models) for X in (filling, rest)]
    assert falls[0] > falls[1]


@pytest.mark.parametrize("m", [2, 3, 4])
def test_the_front_of_a_survey_is_every_setting_that_no_other_dominates(m):
    rng = np.random.default_rng(m)
    means = torch.tensor(rng.normal(size=(400, m)).round(1) * 10.0 ** np.arange(m))
    X, sure = torch.arange(400.0).double().unsqueeze(-1), torch.zeros(400).double()
    found = front_of(Survey(X, sure > 0, sure, sure, means, means * 0)).means
    beaten = ((means >= means[:, None]).all(-1) & (means > means[:, None]).any(-1)).any(-1)
    close(found.unique(dim=0), means[~beaten].unique(dim=0))
