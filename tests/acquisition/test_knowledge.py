"""LogKG and ContourIMSPE against brute force, and in whole studies."""

from functools import partial

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from hypothesis import given
from hypothesis import strategies as st

import botorch_hetgp as bh
from benchmarks.decision_problems import PROBLEMS
from benchmarks.optimisation import Ours, optimise
from tests.optim.test_batch import SPACES
from tests.oracles import average, close, fitted, runs, tensor, unit_box

BOX = unit_box(2)
NEW = {
    "KG": lambda model, **options: bh.LogKG(model, model.bounds, **options),
    "contour": lambda model, **options: bh.ContourIMSPE(model, model.bounds, 0.5, **options),
}


def simulated_gain(model, x, rivals, sign, draws=512):
    """The largest gain per run, from conditioning on draws of k runs at x."""
    choices, gains = torch.cat([rivals, x]), []
    for k in (1, 4, 16, 64):
        sampler = SobolQMCNormalSampler(torch.Size([draws]), seed=0)
        fantasy = model.fantasize(x.repeat(k, 1), sampler)
        after = sign * torch.cat(
            [fantasy.posterior(part).mean[..., 0].T for part in choices.split(16)]
        )
        gains.append((after.amax(0).mean() - after.mean(1).max()) / k)
    return max(gains)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("cls", [bh.HetGP, bh.HomTP])
def test_the_knowledge_gradient_is_a_close_lower_bound_on_monte_carlo(cls, sign):
    model = fitted(cls)
    acqf = bh.LogKG(model, BOX, maximize=sign > 0)
    x = bh.optimize_lookahead(acqf, BOX, horizon=-1, seed=0).X
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 21, dtype=torch.float64)] * 2)
    assert 0.75 < acqf(x).exp() / simulated_gain(model, x, acqf.rivals, sign) < 1.02
    assert 0.6 < acqf(x).exp() / simulated_gain(model, x, grid, sign) < 1.1


@pytest.mark.parametrize("noise", [0.3, 1.0, 20.0])
def test_between_two_settings_the_knowledge_gradient_is_exact(noise):
    options = {"lengthscale": 0.2, "outputscale": 1.0, "noise": noise, "warp": False}
    model = bh.HomGP([0.1, 0.8], [0.0, 0.5], **options)
    pool = model.replicates.sites
    proposal = bh.optimize_lookahead(bh.LogKG(model, [0, 1]), [0, 1], candidates=pool)
    close(proposal.value.exp(), simulated_gain(model, proposal.X, pool, 1, 2**14), rtol=0.01)


def test_a_pending_run_counts_with_its_drawn_response():
    model, pool, pending = fitted(), runs(8, seed=3)[0].unique(dim=0), tensor([[0.3, 0.9]])
    acqf = bh.LogKG(model, BOX, guided=False)
    run = model.posterior(pending, observation_noise=True)
    after = model.condition_on_observations(
        pending, run.mean + run.variance.sqrt() * acqf.surprises(1)[0]
    )
    found = bh.optimize_lookahead(acqf, BOX, candidates=pool, X_pending=pending)
    expected = bh.optimize_lookahead(bh.LogKG(after, BOX), BOX, candidates=pool)
    close(found.value, expected.value, atol=1e-6)


@pytest.mark.parametrize("response", ["log", "sqrt"])
def test_with_a_response_the_gain_is_in_the_units_of_y(response):
    X, Z = runs()
    model = bh.fit_hetgp(bh.HetGP(X, 100 * (Z / 3).exp(), response=response, bounds=BOX))
    acqf = bh.LogKG(model, BOX)
    x = bh.optimize_lookahead(acqf, BOX, horizon=-1, seed=0).X
    assert 0.7 < acqf(x).exp() / simulated_gain(model, x, acqf.rivals, 1) < 1.15


@pytest.mark.parametrize("response", ["log", "sqrt"])
def test_minimising_a_skewed_response_ignores_its_wide_spread_at_the_high_end(response):
    X = torch.rand(60, 1, dtype=torch.float64)
    model = bh.fit_hetgp(bh.HetGP(X, (4 * X + torch.randn_like(X)).exp(), response=response))
    acqf = bh.LogKG(model, [0, 1], maximize=False)
    proposal = bh.optimize_batch(acqf, [0, 1], 4, seed=0)
    assert proposal.X.max() < 0.5
    x = proposal.X[:1]
    assert 0.6 < acqf(x).exp() / simulated_gain(model, x, acqf.rivals, -1) < 1.3


@pytest.mark.parametrize("maximize", ["False", None])
def test_a_direction_that_is_no_flag_is_refused(maximize):
    for use in (partial(bh.LogKG, bounds=BOX), bh.PlugInLogEI, bh.recommend):
        with pytest.raises(ValueError, match="True or False"):
            use(fitted(), maximize=maximize)


def test_with_the_log_it_seeks_the_best_mean_and_not_the_best_median():
    X = torch.linspace(0, 1, 11, dtype=torch.float64).repeat(60)
    model = bh.fit_hetgp(
        bh.HetGP(X, (-0.4 * X + (0.1 + 1.3 * X) * torch.randn(660)).exp(), response="log")
    )
    assert bh.quantile(model, [0.0], 0.5) > bh.quantile(model, [1.0], 0.5)
    assert bh.optimize_batch(bh.LogKG(model, [0, 1]), [0, 1], 4, seed=0).X.median() > 0.6
    assert bh.recommend(model, [0, 1]).X > 0.7


def test_the_rivals_obey_the_restrictions_of_the_search():
    X = torch.linspace(0, 1, 21, dtype=torch.float64).repeat(3)
    y = 3 * (-((X - 0.9) / 0.1).square()).exp() + (-((X - 0.25) / 0.1).square()).exp()
    model = bh.fit_hetgp(bh.HetGP(X, y + 0.1 * torch.randn(63)))
    limit = {"inequality_constraints": [([0], [-1.0], -0.6)]}
    X = bh.optimize_batch(bh.LogKG(model, [0, 1]), [0, 1], 4, seed=0, **limit).X
    assert ((X - 0.25).abs() < 0.15).all()


@pytest.mark.parametrize("pending", [None, [[0.5, 0.3], [0.5, 0.3], [0.1, 0.1]]])
def test_contour_imspe_is_the_weighted_share_of_variance_that_conditioning_removes(pending):
    model, candidates = fitted(), tensor([[0.55, 0.2], [0.05, 0.3], [0.9, 0.9]])
    before = model if pending is None else model.condition_on_observations(pending, [0.0] * 3)

    def weight(u):
        now = model.posterior(u)
        return (-((now.mean - 0.5).square() / now.variance) / 2).exp()[:, 0]

    for x in candidates.split(1):
        after = before.condition_on_observations(x, [0.0])

        def weighted_share(u, after=after):
            fall = before.posterior(u).variance - after.posterior(u).variance
            return weight(u) * (fall / model.posterior(u).variance)[:, 0]

        found = [NEW["contour"](model, X_pending=pending, seed=seed)(x).exp() for seed in range(12)]
        close(sum(found) / 12, average(weighted_share, BOX, 15) / average(weight, BOX, 15), 0.06)


@pytest.mark.parametrize("name", NEW)
def test_a_seed_repeats_a_batch_and_leaves_the_global_generator_alone(name):
    state = torch.get_rng_state()
    first, again, other = (
        bh.optimize_batch(NEW[name](fitted(), seed=seed), BOX, 4, seed=0) for seed in (1, 1, 2)
    )
    assert torch.equal(first.X, again.X) and first.value != other.value
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("name", NEW)
def test_the_value_of_a_batch_sums_the_gains_of_its_runs(name):
    model = fitted()
    proposal = bh.optimize_batch(NEW[name](model), BOX, 5, seed=0)
    gains = [NEW[name](model, X_pending=proposal.X[:k])(x) for k, x in enumerate(proposal.X)]
    close(proposal.value, torch.cat(gains).logsumexp(0), atol=1e-6)


@pytest.mark.parametrize("name", NEW)
@pytest.mark.parametrize("region", SPACES)
def test_both_optimisers_stay_in_the_allowed_region(name, region):
    (options, allowed), acqf = SPACES[region], NEW[name](fitted(), X_pending=[[0.77, 0.77]])
    box = BOX * 0.25 + 0.2 if region == "narrow box" else BOX
    for proposal in (
        bh.optimize_lookahead(acqf, box, horizon=1, **options),
        bh.optimize_batch(acqf, box, 4, **options),
    ):
        assert allowed(proposal.X).all() and proposal.value.isfinite()


@given(unit=st.sampled_from([1e-9, 1e7]), origin=st.sampled_from([0.0, 1e3]))
def test_the_unit_of_y_changes_only_the_unit_of_the_gain(unit, origin):
    def build(unit, origin):
        X, Y = runs()
        options = {
            "lengthscale": 0.4,
            "outputscale": unit**2,
            "noise": 0.1 * unit**2,
            "warp": False,
        }
        model = bh.HomGP(X, (Y + origin) * unit, **options)
        return bh.LogKG(model, BOX), bh.ContourIMSPE(model, BOX, (0.5 + origin) * unit)

    x = tensor([[[0.3, 0.9]], [[0.6, 0.4]]])
    (kg, contour), (plain_kg, plain_contour) = build(unit, origin), build(1.0, 0.0)
    close(kg(x).exp() / unit, plain_kg(x).exp(), rtol=1e-5)
    close(contour(x), plain_contour(x), rtol=1e-5)


def test_a_single_task_gp_has_rivals_and_gains_at_its_optimum():
    model = SingleTaskGP(*runs()).eval()
    acqf = bh.LogKG(model, BOX)
    best = bh.recommend(model, BOX, guided=False)
    close(model.posterior(acqf.rivals).mean.max(), best.mean, atol=0.01)
    assert acqf(best.X) > acqf(bh.recommend(model, BOX, maximize=False).X) + 1


def test_a_study_closes_in_on_the_optimum_with_few_sites():
    problem = PROBLEMS["hart3"]
    early, studies = ([optimise(Ours, problem, 8, s, added) for s in range(3)] for added in (8, 48))
    first, last = (
        3.86278 - problem.mean(tensor([study.recommended.tolist() for study in each]))
        for each in (early, studies)
    )
    assert last.mean() < min(0.05, first.mean() / 2)
    assert all(study.sites < 16 + 44 for study in studies)


def test_an_ei_batch_spreads_while_the_optimum_is_uncertain_and_repeats_once_it_is_not():
    X = torch.rand(20, 3, dtype=torch.float64).repeat(2, 1)
    noisy = bh.fit_hetgp(bh.HetGP(X, (6 * X).sin().sum(-1) + torch.randn(40), bounds=unit_box(3)))
    assert len(bh.optimize_batch(bh.PlugInLogEI(noisy), unit_box(3), 8).X.unique(dim=0)) >= 3
    X = torch.linspace(0, 1, 11, dtype=torch.float64).repeat(30)
    settled = bh.fit_hetgp(bh.HetGP(X, X + 0.1 * torch.randn(330)))
    assert bh.optimize_batch(bh.PlugInLogEI(settled), [0, 1], 8).is_replicate.all()
