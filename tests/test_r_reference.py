"""The figures of R's hetGP, to 1e-7."""

import math

import pytest
import torch
from scipy.optimize import minimize_scalar

import botorch_hetgp as bh
from botorch_hetgp.fitting.noise_models.joint import JointTerm, joint_names, with_ratio
from botorch_hetgp.kernels.averages import KernelAverages
from botorch_hetgp.space.region import Region
from tests.oracles import R_CASES, close, problem_of, r_model, tensor, unit_box

pytestmark = pytest.mark.parametrize(
    "case", R_CASES, ids=lambda c: f"{c['kernel']}-{len(c['lengthscale'])}d"
)


def test_sites_and_noise(case):
    model = r_model(case)
    close(model.replicates.sites, case["sites"], rtol=0)
    assert model.replicates.counts.tolist() == case["counts"]
    close(model.noise_variance(case["sites"]), case["site_noise"])
    close(model.noise_variance(case["test_X"]), case["test_noise"])


def test_prediction(case):
    posterior, expected = r_model(case).posterior(case["test_X"]), case["known_mean"]
    close(posterior.mean, expected["mean"])
    close(posterior.distribution.covariance_matrix, expected["covariance"], atol=1e-10)
    model, expected = r_model(case, known_mean=False), case["estimated_mean"]
    close(model.constant_mean, expected["gls_mean"])
    close(model.posterior(case["test_X"]).mean, expected["mean"])
    close(model.posterior(case["test_X"]).variance, expected["variance"])


@pytest.mark.parametrize("key", ["known_mean", "estimated_mean"])
def test_leave_one_out_and_imspe(case, key):
    model = r_model(case, known_mean=key == "known_mean")
    result = bh.leave_one_out(model)
    close(result.mean, case[key]["loo_mean"])
    close(result.variance, case[key]["loo_variance"])
    close(bh.integrated_variance(model, unit_box(len(case["lengthscale"]))), case[key]["imspe"])


def test_imspe_after_a_run_and_allocation(case):
    model, expected, box = r_model(case), case["known_mean"], unit_box(len(case["lengthscale"]))
    acqf = bh.IMSPE(model, box)
    close(acqf.imspe_after(tensor(case["test_X"])[:, None]), expected["imspe_after_new"])
    close(acqf.imspe_after(tensor(case["sites"])[:, None]), expected["imspe_after_replicate"])
    assert bh.allocate_runs(model, box, 100).tolist() == expected["allocation_of_100"]
    averages = KernelAverages(model.algebra.kriging.kernel, Region(box))
    features = averages.describe(model.algebra.kriging.coordinates)[2]
    close(averages.pairs(features, features), expected["W"], atol=1e-12)


def test_improvement_and_contour_criteria(case):
    model, expected, level = r_model(case), case["known_mean"], case["threshold"]
    X = tensor(case["test_X"])[:, None]
    for key, acqf in {
        "ei_minimize": bh.PlugInLogEI(model, maximize=False),
        "mee": bh.ContourMEE(model, level),
        "csur": bh.ContourSUR(model, level),
        "tmse": bh.ContourTMSE(model, level, bandwidth=math.sqrt(0.05)),
    }.items():
        close(acqf(X).exp(), expected[key], atol=1e-12)
    close(bh.ContourMCU(model, level)(X), expected["mcu"])
    close(
        -bh.ContourICU(model, level, case["reference_X"]).misclassified_after(X),
        expected["icu"],
        atol=1e-12,
    )


def test_profile_and_joint_likelihoods(case):
    def scaled(log_factor):
        latent = case["latent"] | {"delta": [v + log_factor for v in case["latent"]["delta"]]}
        changes = {"outputscale": case["outputscale"] * math.exp(log_factor), "latent": latent}
        return r_model(case | changes, known_mean=False)

    best = scaled(minimize_scalar(lambda v: -float(scaled(v).log_likelihood), bounds=(-3, 3)).x)
    close(best.log_likelihood, case["estimated_mean"]["profile_log_likelihood"])
    problem = problem_of(best)
    objective = problem.objective(JointTerm(problem.data.counts, None, -torch.inf))
    value, _ = objective(with_ratio(problem).start([*problem.signal_names, *joint_names(problem)]))
    close(value, case["estimated_mean"]["joint_log_likelihood"])


def test_student_t(case):
    expected = case["student_t"]
    model = r_model(case, bh.HetTP, df=expected["df"])
    close(model.log_likelihood, expected["log_likelihood"])
    close(model.posterior(case["test_X"]).variance, expected["variance"])
