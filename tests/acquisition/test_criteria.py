import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from scipy import stats

import botorch_hetgp as bh
from botorch_hetgp.acquisition.tails import Standard
from tests.oracles import FAMILY, close, fitted, runs, tensor, unit_box

CRITERIA = {
    "IMSPE": lambda model, **kw: bh.qIMSPE(model, model.bounds, **kw),
    "EI": bh.PlugInLogEI,
    "SUR": lambda model, **kw: bh.ContourSUR(model, 0.5, **kw),
    "MEE": lambda model, **kw: bh.ContourMEE(model, 0.5, **kw),
    "MCU": lambda model, **kw: bh.ContourMCU(model, 0.5, **kw),
    "TMSE": lambda model, **kw: bh.ContourTMSE(model, 0.5, bandwidth=0.2, **kw),
    "ICU": lambda model, **kw: bh.ContourICU(model, 0.5, runs(20, seed=5)[0], **kw),
    "KG": lambda model, **kw: bh.LogKG(model, model.bounds, **kw),
    "contour IMSPE": lambda model, **kw: bh.ContourIMSPE(model, model.bounds, 0.5, **kw),
    "KDSK": bh.KDSK,
    "KDSK-PI": lambda model, **kw: bh.KDSK(model, form="pi", **kw),
}
BELIEVERS = [name for name in CRITERIA if name not in ("KG", "contour IMSPE", "KDSK", "KDSK-PI")]


@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.parametrize("cls", FAMILY)
def test_every_model_works_with_every_criterion_and_both_optimisers(cls, name, device):
    model = fitted(cls, device=device)
    acqf, box = CRITERIA[name](model), model.bounds
    best = bh.optimize_lookahead(acqf, box, horizon=-1)
    close(best.value, acqf(best.X), atol=1e-8)
    searched = acqf.sketch()
    assert searched(best.X) >= searched(torch.rand(200, 1, 2, device=device)).quantile(0.99)
    for proposal, q in [
        (bh.optimize_lookahead(acqf, box, horizon=2), 1),
        (bh.optimize_batch(acqf, box, 3), 3),
    ]:
        assert proposal.X.shape == (q, 2) and proposal.value.isfinite()
        updated = bh.update_hetgp(model, proposal.X, model.posterior(proposal.X).mean)
        assert len(updated.replicates.sites) == 14 + (~proposal.is_replicate).sum()
        assert 0 < bh.integrated_variance(updated, box) < 1


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("name", CRITERIA)
def test_optimize_acqf_runs_every_criterion(name):
    acqf = CRITERIA[name](fitted())
    X, _ = optimize_acqf(acqf, unit_box(2), q=2, num_restarts=4, raw_samples=128, sequential=True)
    assert acqf(X[:1]) >= acqf(torch.rand(200, 1, 2)).quantile(0.95)


@pytest.mark.parametrize("name", BELIEVERS)
def test_a_pending_response_is_believed_to_be_its_prediction(name):
    model, X = fitted(), torch.rand(8, 1, 2, dtype=torch.float64)
    pending = torch.cat([bh.recommend(model, model.bounds).X, X[0], model.replicates.sites[:1]])
    believer = model.condition_on_observations(pending, model.posterior(pending).mean)
    close(CRITERIA[name](model, X_pending=pending)(X), CRITERIA[name](believer)(X), atol=1e-6)


@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.parametrize("cls", [bh.HetGP, bh.HetTP])
def test_gradients_are_exact(name, cls):
    acqf = CRITERIA[name](fitted(cls), X_pending=[[0.4, 0.4]])
    assert torch.autograd.gradcheck(
        acqf, tensor([[[0.3, 0.6]], [[0.8, 0.2]]]).requires_grad_(), atol=1e-4
    )


@pytest.mark.parametrize("cls", [bh.HetGP, bh.HetTP])
def test_gradients_are_usable_far_from_the_action(cls):
    model = fitted(cls)
    far = [
        kind(model, 300.0) for kind in (bh.ContourSUR, bh.ContourMEE, bh.ContourMCU, bh.ContourTMSE)
    ]
    for acqf in [*far, bh.ContourICU(model, 1.7, bounds=model.bounds), bh.PlugInLogEI(model)]:
        X = bh.recommend(model, maximize=False).X.requires_grad_()
        (gradient,) = torch.autograd.grad(acqf(X), X)
        assert gradient.isfinite().all() and gradient.norm() > 1e-3


@pytest.mark.parametrize("df", [4.1, 12.0, 400.0, 1e5])
def test_student_t_tails_equal_scipy(df):
    z, scale = tensor([-6.0, -0.5, 0.0, 0.3, 2.0, 9.0, 30.0]), (1 - 2 / df) ** 0.5
    t, law = z.numpy() / scale, stats.t(df)
    close(Standard(df).log_tail(z), law.logsf(t), atol=1e-8)
    excess = scale * ((df + t**2) / (df - 1) * law.pdf(t) - t * law.sf(t))
    close(Standard(df).log_excess(z), np.log(excess), atol=1e-6)


@pytest.mark.parametrize("cls", [bh.HetGP, bh.HetTP, bh.HomTP])
def test_improvement_and_contour_criteria_equal_monte_carlo(cls):
    model = bh.fit_hetgp(cls(*runs(4, counts=(1, 1)), **({} if cls is bh.HetGP else {"df": 2.5})))
    x = tensor([[0.45, 0.55]])
    posterior = model.posterior(x)
    f, mean, sd = (
        posterior.rsample(torch.Size([400_000])),
        float(posterior.mean),
        float(posterior.variance.sqrt()),
    )
    sites, level = model.posterior(model.replicates.sites).mean, mean + 0.6 * sd
    close(bh.PlugInLogEI(model)(x).exp(), (f - sites.max()).relu().mean(), rtol=0.03)
    close(
        bh.PlugInLogEI(model, maximize=False)(x).exp(), (sites.min() - f).relu().mean(), rtol=0.03
    )
    wrong = (f > level).double().mean()
    close(bh.ContourMEE(model, level)(x).exp(), wrong, rtol=0.01)
    close(bh.exceedance_probability(model, x, level), wrong, rtol=0.01)
    shrink = (model.noise_variance(x) / model.posterior(x, observation_noise=True).variance).sqrt()
    fall = wrong - (mean + shrink * (f - mean) > level).double().mean()
    close(bh.ContourSUR(model, level)(x).exp(), fall, rtol=0.03)
    close(bh.ContourICU(model, level, x)(x).exp(), fall, rtol=0.03)
    density = ((f - level).abs() < 0.05 * sd).double().mean() / (0.1 * sd)
    close(bh.ContourTMSE(model, level, bandwidth=0)(x).exp(), sd**2 * density, rtol=0.03)


@pytest.mark.parametrize("form", ["ei", "pi"])
def test_kdsk_runs_where_the_function_is_rough_and_never_repeats(form):
    X = torch.linspace(0, 1, 11, dtype=torch.float64)[:, None]
    Y = (3 * X).sin() * (-250 * (X - 0.25).square()).exp()
    model = bh.fit_hetgp(bh.HomGP(X, Y))
    acqf = bh.KDSK(model, form=form)
    without = bh.HomGP(X[1:], Y[1:])
    without.load_state_dict(model.state_dict())
    close(acqf.errors[0], (without.posterior(X[:1]).mean - Y[0]).abs())
    proposal = bh.optimize_lookahead(acqf, unit_box(1), horizon=2)
    assert 0.1 < proposal.X < 0.4 and not proposal.is_replicate
    assert not bh.optimize_batch(acqf, unit_box(1), 4).is_replicate.any()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_unguided_recommendation_has_the_best_predicted_mean(sign):
    model = fitted()
    site, anywhere = (
        bh.recommend(model, box, maximize=sign > 0, guided=False) for box in (None, unit_box(2))
    )
    close(sign * site.mean, (sign * model.posterior(model.replicates.sites).mean).max())
    assert (
        site.runs >= 2
        and sign * anywhere.mean >= (sign * model.posterior(torch.rand(2000, 2)).mean).max()
    )
    close(anywhere.sd**2, model.posterior(anywhere.X).variance)
    close(anywhere.noise_sd**2, model.noise_variance(anywhere.X))
