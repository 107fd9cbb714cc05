"""The chance that a run succeeds, and searches in a region with barred parts."""

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_hetgp as bh
from botorch_hetgp.kriging.logistic import Logistic
from botorch_hetgp.optim.batch import choose_batch
from botorch_hetgp.optim.lookahead import choose_run
from botorch_hetgp.optim.search import Search
from botorch_hetgp.optim.success import TO_RECOMMEND, TO_TRY, SuccessModel
from botorch_hetgp.space.region import Region
from tests.oracles import close, fitted, tensor, unit_box


def test_the_evidence_of_the_logistic_model_is_near_quadrature_and_has_its_gradient():
    features, yes, no = tensor([[1.0], [0.5], [-2.0]]), tensor([20, 9, 2]), tensor([6, 7, 30])
    w = np.linspace(-6, 6, 4001)
    p = 1 / (1 + np.exp(-features.numpy() * w))
    density = (p.T ** yes.numpy() * (1 - p.T) ** no.numpy()).prod(1) * stats.norm.pdf(w)
    close(Logistic(features, yes, no).log_evidence(), np.log(np.trapezoid(density, w)), atol=0.02)
    assert torch.autograd.gradcheck(
        lambda each: Logistic(each, yes, no).log_evidence(), features.requires_grad_(), atol=1e-3
    )


def share_allowed(X, failed, new, share=TO_TRY):
    region = Region(unit_box(X.shape[1], X.device))
    allowed = SuccessModel(X, failed.tolist(), region).fit().narrowed(region, share).contains(new)
    return float(allowed.double().mean())


@pytest.mark.parametrize(("n", "d"), [(40, 2), (80, 10), (3000, 4)])
def test_a_failing_part_of_one_input_is_learned_at_any_size(n, d, device):
    X, new = (torch.rand(count, d, dtype=torch.float64).to(device) for count in (n, 1000))
    assert share_allowed(X, X[:, 0] > 0.7, new[new[:, 0] > 0.85]) < 0.05
    assert share_allowed(X, X[:, 0] > 0.7, new[new[:, 0] < 0.5]) > 0.95


@pytest.mark.parametrize("rate", [0.05, 0.4])
@pytest.mark.parametrize("d", [2, 6])
def test_failures_that_strike_anywhere_rule_little_out(rate, d):
    X, new = (torch.rand(count, d, dtype=torch.float64) for count in (100, 1000))
    assert share_allowed(X, torch.rand(100) < rate, new) > 0.9


@pytest.mark.parametrize(("size", "repeats"), [(8, 0), (8, 3), (96, 20)])
def test_a_dropped_plate_among_good_settings_bans_nothing(size, repeats):
    def near_best(count):
        return 0.5 + 0.05 * torch.randn(count, 2, dtype=torch.float64)

    good = torch.cat([torch.rand(16, 2, dtype=torch.float64), near_best(24)])
    X = torch.cat([good, near_best(size - repeats), good[len(good) - repeats :]])
    assert share_allowed(X, torch.arange(len(X)) >= 40, near_best(200), TO_RECOMMEND) == 1


def test_a_whole_batch_that_fails_in_a_new_corner_counts():
    X = torch.cat([0.7 * torch.rand(24, 2), 0.9 + 0.1 * torch.rand(8, 2)]).double()
    assert share_allowed(X, torch.arange(32) >= 24, tensor([[0.95, 0.95], [1, 1]])) == 0


@pytest.mark.parametrize("q", [1, 6])
@pytest.mark.parametrize("criterion", ["optimize", "ei", "imspe", "contour"])
def test_no_search_ends_in_a_barred_part(criterion, q):
    model, box = fitted(), unit_box(2)
    acqf = {
        "optimize": lambda: bh.LogKG(model, box),
        "ei": lambda: bh.PlugInLogEI(model),
        "imspe": lambda: bh.qIMSPE(model, box),
        "contour": lambda: bh.ContourIMSPE(model, box, 0.5),
    }[criterion]()

    def chosen(region):
        search = Search.of(acqf, region, seed=0)
        return (choose_batch(search, q) if q > 1 else choose_run(search, 1)).X

    wanted = chosen(Region(box))
    region = Region(box).without(lambda X: torch.cdist(X, wanted).amin(-1) < 0.15, box[:0])
    assert torch.cdist(chosen(region), wanted).min() >= 0.15


def test_the_model_of_success_follows_the_data():
    X, region = torch.rand(20, 2, dtype=torch.float64), Region(unit_box(2))
    failed, acqf = (X[:, 0] > 0.6).tolist(), bh.LogKG(fitted(), unit_box(2))
    with torch.device("meta"):
        search = Search.of(
            acqf, SuccessModel(X, failed, region).fit().narrowed(region, TO_TRY), seed=0
        )
    assert search.samples.is_cpu and search.samples[:, 0].median() < 0.4
