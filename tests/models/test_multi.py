import copy

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf

import botorch_hetgp as bh
from tests.oracles import DATA, close

BOX = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
POINTS = torch.tensor([[0.2, 0.3], [0.25, 0.3], [0.8, 0.6]], dtype=torch.float64)


def mean_of(X, count):
    t = torch.linspace(0, 1, count).to(X)
    return 3 + torch.sin(3 * X[:, :1] + 2 * t) + t * X[:, 1:]


def runs(count=3, size=60, seed=0):
    """The noise grows along the first input. Four fifths of its variance are shared."""
    rng = np.random.default_rng(seed)
    X = torch.tensor(rng.random((size, 2))).repeat(2, 1)
    errors = 0.8**0.5 * rng.normal(size=(2 * size, 1)) + 0.2**0.5 * rng.normal(
        size=(2 * size, count)
    )
    return X, mean_of(X, count) + (0.03 + 0.2 * X[:, :1]) * torch.tensor(errors)


@pytest.fixture(scope="module", params=[(3, None), (60, 4)], ids=["few", "many"])
def model(request):
    count, components = request.param
    return bh.fit_hetgp(bh.MultiHetGP(*runs(count), bounds=BOX, components=components))


def test_it_finds_the_means_the_noise_and_its_correlation(model, device):
    model, m = copy.deepcopy(model).to(device), model.num_outputs
    X = POINTS.to(device)
    close(model.posterior(X).mean, mean_of(X, m), atol=0.12)
    close(model.noise_variance(X).sqrt(), (0.03 + 0.2 * X[:, :1]).expand(3, m), rtol=0.4)
    drawn = model.posterior(X[2:], observation_noise=True).rsample(torch.Size([4000]))[:, 0]
    close(torch.corrcoef(drawn.mT)[0, -1], 0.77, atol=0.15)
    assert 0.9 < bh.evaluate(model, *runs(m, 300, 1)).coverage < 0.99
    left = bh.leave_one_out(model)
    assert left.mean.shape == (60, m) and 0.85 < left.residuals.std() < 1.15


@pytest.mark.parametrize("noise", [False, True])
def test_the_samples_have_the_distributions_covariance(model, noise):
    posterior = model.posterior(POINTS, [0, 2], observation_noise=noise)
    drawn, dense = posterior.rsample(torch.Size([40_000])), posterior.distribution
    close(drawn.flatten(1).mT.cov(), dense.covariance_matrix, atol=0.03 * posterior.variance.max())
    close(dense.variance, model.posterior(POINTS, observation_noise=noise).variance[:, [0, 2]])
    close(posterior.quantile(torch.tensor(0.9)), drawn.quantile(0.9, 0), atol=0.01)


def test_a_few_outputs_are_each_what_a_hetgp_makes_of_it():
    X, Y = runs()
    table = pd.DataFrame(Y.numpy(), columns=["a", "b", "c"]).assign(fixed=2.0)
    given = 0.01 * torch.ones(len(X), 4)
    model = bh.fit_hetgp(bh.MultiHetGP(X, table, given, response={"b": "log"}))
    predicted = model.predict(POINTS)
    for name, response in [("a", "identity"), ("b", "log")]:
        alone = bh.fit_hetgp(bh.HetGP(X, table[name], given[:, 0], response=response))
        close(
            predicted.xs(name, axis=1, level=1).to_numpy(),
            alone.predict(POINTS).to_numpy(),
            rtol=0.05,
        )
    assert (predicted["mean", "fixed"] == 2).all() and (predicted["sd", "fixed"] == 0).all()
    more = bh.update_hetgp(model, X[:2], table[:2].iloc[:, ::-1], given[:2])
    close(more.runs.Y[-2:], table[:2].to_numpy())


def test_what_the_components_drop_is_measured_on_unseen_sites():
    rng = np.random.default_rng(0)
    X = torch.tensor(rng.random((1030, 2)))
    Y = mean_of(X, 400) + 0.3 * torch.tensor(rng.normal(size=(1030, 400)))
    model = bh.fit_hetgp(bh.MultiHetGP(X[:30], Y[:30], components=12))
    assert 0.93 < bh.evaluate(model, X[30:], Y[30:]).coverage < 0.99
    close(model.noise_variance(POINTS).mean().sqrt(), 0.3, rtol=0.2)


def test_the_fall_in_imspe_is_that_of_conditioning(model):
    nodes = torch.quasirandom.SobolEngine(2, True, 0).draw(2048, dtype=torch.float64)

    def imspe(of):
        variance = of.posterior(nodes[:, None]).variance - of.reduction.dropped_mean
        return (variance / model.runs.Y.var(0)).mean()

    after = model.condition_on_observations(POINTS, model.posterior(POINTS).mean)
    close(bh.integrated_variance(model, BOX), imspe(model), rtol=0.01)
    criterion = bh.qIMSPE(model, BOX)
    close(criterion(POINTS).exp(), imspe(model) - imspe(after), rtol=0.02)
    batch, one = (
        bh.optimize_batch(criterion, BOX, 3),
        bh.optimize_lookahead(criterion, BOX, horizon=1),
    )
    assert criterion(batch.X) > criterion(POINTS) and criterion(one.X) > criterion(POINTS[:1])


def test_botorchs_criteria_find_the_largest_first_output(model):
    weights = torch.eye(model.num_outputs).double()[0]
    for criterion in [
        LogExpectedImprovement(model, 3.9, ScalarizedPosteriorTransform(weights)),
        qLogExpectedImprovement(
            model, 3.9, objective=GenericMCObjective(lambda Y, X=None: Y[..., 0])
        ),
    ]:
        close(optimize_acqf(criterion, BOX, 1, 2, 16)[0][0, 0], np.pi / 6, atol=0.12)


def test_the_sensitivity_of_each_output(model):
    found = bh.sensitivity(model, BOX, samples=1024)
    first, last = (found[name].mean.total for name in (model.names[0], model.names[-1]))
    share = (1 / 12) / (1 / 12 + torch.sin(3 * torch.linspace(0, 1, 999) + 2).var())
    close([first[1], last[1]], [0, share], atol=0.04)
    assert found["y_1"].noise.total.argmax() == 0 and "y_2" in repr(found)


def test_it_is_saved_whole_and_an_update_leaves_it_alone(model, tmp_path):
    X, Y = runs(model.num_outputs, 4, 2)
    before, extended = model.predict(POINTS), bh.update_hetgp(model, X, Y, refit=False)
    for each in (extended, bh.update_hetgp(model, X, Y)):
        bh.save_model(each, tmp_path / "a.pt")
        loaded = bh.load_model(tmp_path / "a.pt")
        close(loaded.predict(POINTS).to_numpy(), each.predict(POINTS).to_numpy(), rtol=1e-5)
        assert repr(loaded) == repr(each) and "128 runs at 64 sites" in repr(each)
    assert model.predict(POINTS).equals(before)


def test_a_file_of_version_4_opens_with_its_predictions_and_its_distribution():
    model = bh.load_model(DATA / "models_v4" / "multi.pt")
    expected = torch.load(DATA / "models_v4" / "predictions.pt")["multi"]
    close(model.predict(POINTS).to_numpy(), expected, rtol=1e-6)
    close(model.space.inputs["a"].distribution.mean(), 0.4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda X, Y: bh.MultiHetGP(X, Y[:-1]), "one value per run"),
        (lambda X, Y: bh.MultiHetGP(X, Y.where(Y < 4, torch.nan)), "NaN in rows"),
        (lambda X, Y: bh.MultiHetGP(X, Y - 3, response="log"), "'y_.' of train_Y is zero or neg"),
        (lambda X, Y: bh.MultiHetGP(X, Y, response={"z": "log"}), "not one of the outputs"),
        (lambda X, Y: bh.MultiHetGP(X, Y, Y[:, :2]), "a column for each output"),
        (lambda X, Y: bh.LogKG(bh.MultiHetGP(X, Y), BOX), "a model of one output"),
        (lambda X, Y: bh.quantile(bh.MultiHetGP(X, Y), X, [0.5]), "a model of one output"),
        (lambda X, Y: bh.allocate_runs(bh.MultiHetGP(X, Y), BOX, 500), "a model of one output"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(*runs())
