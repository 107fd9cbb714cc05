import numpy as np
import pandas as pd
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from scipy import stats
from torch.autograd import gradcheck

import botorch_hetgp as bh
from botorch_hetgp.fitting.terms import GivenTerm
from botorch_hetgp.models.block_report import BlockWarning
from tests.fitting.test_objective import TERMS, as_function, jittered
from tests.oracles import close, correlation

BOX = [[0.0, 0.0], [1.0, 1.0]]


def mean(X):
    return np.sin(4 * X[:, 0]) + X[:, 1]


def days(sites=15, count=6, size=8, offset=0.5, bend=0.0, seed=0):
    """Settings, responses, the day of each run, and the days' offsets."""
    rng = np.random.default_rng(seed)
    X = rng.random((sites, 2))[rng.integers(sites, size=count * size)]
    day, offsets = np.repeat(np.arange(count), size), offset * rng.normal(size=count)
    smooth = bend * (rng.normal(size=(count, 2))[day] * np.cos(np.pi * X)).sum(1)
    noise = (0.05 + 0.1 * X[:, 0]) * rng.normal(size=len(X))
    return X, mean(X) + offsets[day] + smooth + noise, day, offsets


def fitted(kind=bh.HetGP, device="cpu", given=False, **design):
    X, y, day, _ = days(**design)
    variances = [np.linspace(0.005, 0.02, len(y))] * given
    X = torch.tensor(X, device=device)
    return bh.fit_hetgp(kind(X, y, *variances, blocks=day, bounds=BOX, warp=False))


class Dense:
    """The algebra of all N runs, and of any further ones in a new block."""

    def __init__(self, model, more=None):
        self.model, X, day = model, model.runs.X, model.runs.blocks.index
        noise = model.runs.variance
        noise = model.algebra.noise(X) if noise is None else noise
        if more is not None:
            X, day = torch.cat([X, more]), torch.cat([day, day.new_full((len(more),), -1)])
            noise = torch.cat([noise, model.algebra.noise(more)])
        self.X, self.day = X, day
        reach = model.deviation_reach * model.span.diff(dim=0)
        smooth = model.deviates * model.deviation_variance * self.among(X, X, reach)
        shared = (day[:, None] == day) * (model.block_variance + smooth)
        self.K = self.signal(X, X) + shared + noise.diag()
        self.inverse = self.K.inverse()
        self.ones = self.inverse.sum(0)

    @staticmethod
    def among(A, B, lengthscale):
        return correlation("matern52", (A[:, None] - B).abs() / lengthscale).prod(-1)

    def signal(self, A, B):
        return self.model.outputscale * self.among(A, B, self.model.lengthscale)

    def covariance(self, across, prior, level):
        left = level - across @ self.ones
        return prior - across @ self.inverse @ across.mT + left.outer(left) / self.ones.sum()

    def of_mean(self, X):
        return self.covariance(self.signal(X, self.X), self.signal(X, X), 1)


CASES = [{}, {"bend": 0.5}, {"kind": bh.HomGP}, {"given": True}]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_likelihood_posterior_and_offsets_agree_with_dense_algebra(case, device):
    model = fitted(device=device, **case)
    assert bool(model.deviates) == ("bend" in case)
    dense, y = Dense(model), model.runs.y
    level = dense.ones @ y / dense.ones.sum()
    weights = dense.inverse @ (y - level)
    law = stats.multivariate_normal(level.expand_as(y).cpu(), dense.K.cpu())
    close(model.log_likelihood, law.logpdf(y.cpu()), atol=1e-5)
    X = torch.cat([model.runs.X[:3], torch.rand(4, 2).to(y)])
    posterior = model.posterior(X)
    close(posterior.mean[:, 0], level + dense.signal(X, dense.X) @ weights, atol=1e-6)
    close(posterior.distribution.covariance_matrix, dense.of_mean(X), atol=1e-6)
    added = model.posterior(X, observation_noise=True).variance - posterior.variance
    shared = model.block_variance + model.deviates * model.deviation_variance
    close(added[:, 0], model.algebra.noise(X) + shared)
    across, effects = (
        model.block_variance * (dense.day.unique()[:, None] == dense.day),
        model.block_effects(),
    )
    variance = dense.covariance(across, model.block_variance * torch.eye(6).to(y), 0).diagonal()
    close(y.new_tensor(effects.effect), across @ weights, atol=1e-6)
    close(y.new_tensor(effects.sd), variance.sqrt(), atol=1e-5)


@pytest.mark.parametrize("term", ["constant", "laplace"])
@pytest.mark.parametrize("bend", [0.0, 0.5])
def test_the_objective_is_the_posteriors_likelihood_and_passes_gradcheck(term, bend):
    model = fitted(bend=bend, sites=8)
    problem = model.options.problem(model.runs, model.kernel).deviating(bool(model.deviates))
    raw = {n: problem.declared[n].raw(getattr(model, n)) for n in problem.signal_names}
    given = GivenTerm(model.algebra.noise(problem.data.sites).log())
    close(problem.objective(given)(raw)[0], model.log_likelihood, atol=1e-5)
    make, names = TERMS[term]
    raw = jittered(problem, names)
    function = as_function(problem.objective(make(problem.data.counts, None)), list(raw))
    assert gradcheck(function, [value.requires_grad_() for value in raw.values()], atol=1e-4)


@pytest.mark.parametrize("bend", [0.0, 0.5])
def test_the_runs_of_a_batch_share_a_new_block(bend):
    model, batch = (
        fitted(bend=bend),
        torch.tensor([[0.1, 0.9], [0.5, 0.5], [0.5, 0.5], [0.8, 0.2]]).double(),
    )
    X = torch.rand(5, 2).double()
    expected = Dense(model, batch).of_mean(X).diagonal()
    for Y in (torch.zeros(4, 1), torch.zeros(1, 4, 1)):  # A model, and a fantasy.
        after = model.condition_on_observations(batch, Y)
        close(after.posterior(X).variance.flatten(), expected, atol=1e-6)
    left = [
        bh.integrated_variance(model.condition_on_observations(batch[:k], torch.zeros(k, 1)), BOX)
        for k in (3, 4)
    ]
    close(bh.qIMSPE(model, BOX).imspe_after(batch)[0], left[1], atol=1e-7)
    close(
        bh.IMSPE(model, BOX, X_pending=batch[:3])(batch[3:]).exp()[0], left[0] - left[1], atol=1e-7
    )


@pytest.mark.parametrize("aims", [{}, {"risk": 0.1}])
def test_a_run_gains_more_beside_a_control_in_its_block(aims):
    model = fitted(offset=3.0)
    best = bh.recommend(model, BOX).X
    control, rival = (
        model.runs.X[(model.runs.X - best).norm(dim=1).argmin(), None],
        best.clamp(0.1, 0.9),
    )
    alone, tied = (
        bh.LogKG(model, BOX, X_pending=X, **aims)(rival) for X in (None, control.repeat(4, 1))
    )
    assert tied > alone + 1


def test_sample_paths_have_the_posteriors_variance():
    model, X = fitted(bh.HomGP, offset=2.0), torch.tensor(days()[0][:3])
    torch.manual_seed(0)
    drawn = draw_matheron_paths(model, torch.Size([2000]))(X)
    close(drawn.var(0), model.posterior(X).variance[:, 0], rtol=0.2)


def test_offsets_are_found_and_absent_ones_cost_little():
    X, y, day, offsets = days(40, 12)
    model = bh.fit_hetgp(bh.HetGP(X, y, blocks=day))
    assert np.std(model.block_effects().effect - offsets) < 0.06
    assert "12, which explain 9" in repr(model)
    (X, y, day, _), (test_X, test_y, *_) = (
        days(n, c, offset=0, seed=c) for n, c in [(40, 12), (999, 99)]
    )
    blocked, plain = (
        bh.evaluate(bh.fit_hetgp(bh.HetGP(X, y, blocks=b)), test_X, test_y) for b in (day, None)
    )
    assert blocked.score > plain.score - 0.03


def test_inducing_sites_give_the_exact_answer_for_many_small_blocks():
    X, y, day, offsets = days(500, 300, 3)
    exact, rough = (bh.fit_hetgp(bh.HomGP(X, y, blocks=day, inducing=n)) for n in (False, 80))
    assert rough.algebra.is_approximate
    close(
        *(torch.tensor(each.predict(X[:20]).to_numpy()) for each in (exact, rough)),
        rtol=0.1,
        atol=0.005,
    )
    effects = rough.block_effects()
    assert 0.8 < np.std((effects.effect - offsets) / effects.sd) < 1.2
    later = bh.update_hetgp(rough, X[:3], mean(X[:3]) + 1, blocks=["new"] * 3)
    assert later.block_effects().effect.iloc[-1] == pytest.approx(1, abs=0.1)


def test_tables_responses_updates_and_files_keep_their_blocks(tmp_path):
    X, y, day, _ = days()
    runs = pd.DataFrame({"a": X[:, 0], "b": np.where(X[:, 1] > 0.5, "x", "y"), "y": np.exp(y)})
    runs["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D")
    space = bh.Space({"a": bh.Real(0, 1), "b": bh.Choice(["x", "y"])})
    first, rest = runs[:36], runs[36:]
    model = bh.fit_hetgp(bh.HetGP(first, first.y, bounds=space, blocks=first.day, response="log"))
    with pytest.raises(ValueError, match="Pass blocks"):
        bh.update_hetgp(model, rest, rest.y)
    model = bh.update_hetgp(model, rest, rest.y, blocks=rest.day)
    assert model.block_effects().runs.tolist() == [8] * 6
    bh.save_model(model, tmp_path / "model.pt")
    loaded = bh.load_model(tmp_path / "model.pt")
    pd.testing.assert_frame_equal(loaded.block_effects(), model.block_effects())
    pd.testing.assert_frame_equal(loaded.predict(runs), model.predict(runs))
    assert len(bh.optimize_batch(bh.LogKG(loaded, space), space, 4).X) == 4


def test_leaving_out_whole_blocks_prefers_the_model_that_knows_them():
    X, y, day, _ = days(30, 10)
    models = {"plain": bh.HomGP(X, y), "blocked": bh.HomGP(X, y, blocks=day)}
    whole, spread = (bh.compare_models(models, blocks=blocks) for blocks in (None, False))
    assert whole.scores["blocked"].rmse < whole.scores["plain"].rmse
    assert spread.scores["blocked"].rmse < whole.scores["blocked"].rmse


def test_labels_that_say_too_little_get_a_message_and_a_sound_fit():
    X, y, day, _ = days(offset=0)
    with pytest.raises(ValueError, match="no label in row 3"):
        bh.HetGP(X, y, blocks=np.where(np.arange(48) == 3, np.nan, day))
    with pytest.raises(ValueError, match="a label for each run"):
        bh.HetGP(X, y, blocks="day")
    for inputs, blocks, message in [
        (X, 0 * day, "one block"),
        (X, np.arange(48), "block of its own"),
        (np.c_[X, day], day, "own value of 'x2'"),
    ]:
        with pytest.warns(BlockWarning, match=message):
            model = bh.HetGP(inputs, y, blocks=blocks)
        predicted = bh.fit_hetgp(model).predict(inputs)
        assert (abs(predicted["mean"] - mean(X)) < 3 * predicted["sd"]).all()
