from dataclasses import replace

import pytest
import torch
from scipy import stats
from torch.autograd import gradcheck

from botorch_hetgp import HetGP, HetTP
from botorch_hetgp.fitting.components.covariance import Covariance
from botorch_hetgp.fitting.components.mean import Mean
from botorch_hetgp.fitting.components.product import FIRM, ProductCovariance
from botorch_hetgp.fitting.factorization import Factorization
from botorch_hetgp.fitting.noise_models.joint import JointTerm, with_ratio
from botorch_hetgp.fitting.noise_models.latent import LaplaceTerm
from botorch_hetgp.fitting.terms import ConstantTerm, GivenTerm, NoisePrior
from tests.oracles import FAMILY, KERNELS, close, correlation, fitted, problem_of, runs
from tests.space.lab import SPACE, lab_runs


def jittered(problem, names):
    raw = with_ratio(problem).start([*problem.signal_names, *names])
    return {name: value + 0.3 * torch.randn_like(value) for name, value in raw.items()}


def as_function(objective, names):
    class Function(torch.autograd.Function):
        @staticmethod
        def forward(ctx, *values):
            value, ctx.gradients = objective(dict(zip(names, values)))
            return value

        @staticmethod
        def backward(ctx, grad):
            return tuple(grad * ctx.gradients[name] for name in names)

    return Function.apply


TERMS = {
    "given": (lambda a, mean: GivenTerm(-a.log() - 2), []),
    "constant": (lambda a, mean: ConstantTerm(a, NoisePrior(0.0, -1.0)), ["noise"]),
    "laplace": (
        lambda a, mean: LaplaceTerm(a, NoisePrior(0.0, -1.0), mean),
        ["noise_lengthscale", "noise_outputscale", "latent"],
    ),
    "joint": (
        lambda a, mean: JointTerm(a, mean, -torch.inf),
        ["noise_ratio", "smoothing", "latent"],
    ),
    "guarded": (
        lambda a, mean: JointTerm(a, mean, torch.inf),
        ["noise_lengthscale", "smoothing", "latent"],
    ),
}


@pytest.mark.parametrize("cls", [HetGP, HetTP])
def test_the_restricted_likelihood_integrates_the_mean_out_and_passes_gradcheck(cls):
    plain = problem_of(cls(*runs(8, counts=(1, 3))))
    term, raw = ConstantTerm(plain.data.counts, None), jittered(plain, ["noise"])

    def objective(**parts):
        return replace(plain, signal=plain.signal._replace(**parts)).objective(term)

    restricted = objective(covariance=ProductCovariance(FIRM, warp=None))
    values = torch.stack([objective(mean=Mean(m / 20))(raw)[0] for m in range(-600, 601)])
    if cls is HetGP:
        close(restricted(raw)[0], (values.exp().sum() * 0.05).log(), atol=1e-4)
    assert gradcheck(as_function(restricted, [*raw]), [v.requires_grad_() for v in raw.values()])


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(
    ("cls", "kernel", "mean"),
    [(HetGP, "matern52", None), (HetTP, "matern32", -1.0), (HetTP, "gaussian", None)],
)
def test_every_objective_passes_gradcheck(term, cls, kernel, mean, device):
    problem = problem_of(cls(*runs(8, counts=(1, 3), device=device), kernel=kernel, mean=mean))
    make, names = TERMS[term]
    raw = jittered(problem, names)
    if term == "guarded":
        # Nearly flat latents have a positive log density, which the guard drops.
        raw["latent"] = 0.02 * raw["latent"] + (mean or -1)
    function = as_function(problem.objective(make(problem.data.counts, mean)), list(raw))
    assert gradcheck(function, [value.requires_grad_() for value in raw.values()])


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_hand_written_gradients_are_those_of_autograd_through_the_predicting_kernel(kernel):
    class General(ProductCovariance):
        matrices = Covariance.matrices

    table = lab_runs()
    problem = problem_of(HetGP(table, table["yield"], bounds=SPACE, kernel=kernel))
    general = replace(problem, signal=problem.signal._replace(covariance=General(warp=None)))
    term, raw = (
        LaplaceTerm(problem.data.counts, NoisePrior(0.0), None),
        jittered(problem, TERMS["laplace"][1]),
    )
    (value, fast), (expected, slow) = (each.objective(term)(raw) for each in (problem, general))
    close(value, expected)
    for name in raw:
        close(fast[name], slow[name], atol=1e-6)


def test_the_gradient_holds_across_blocks_and_at_the_noise_floor():
    problem = problem_of(HetGP(*runs(420, 4, counts=(1, 1))))
    make, names = TERMS["laplace"]
    raw = jittered(problem, names)
    raw["latent"] -= 16
    raw["lengthscale"] -= 2
    function = as_function(problem.objective(make(problem.data.counts, None)), list(raw))
    assert gradcheck(function, [value.requires_grad_() for value in raw.values()], fast_mode=True)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_laplace_objective_equals_its_formula_on_all_rows(kernel):
    X, Y = runs(9, counts=(1, 4))
    model = HetGP(X, Y, kernel=kernel, warp=False, mean=0.4)
    problem, replicates = problem_of(model), model.replicates
    raw = jittered(problem, TERMS["laplace"][1])
    counts = problem.data.counts

    def covariance(P, prefix):
        r = (P[:, None] - P).abs() / raw[prefix + "lengthscale"].exp()
        return raw[prefix + "outputscale"].exp() * correlation(kernel, r).prod(-1)

    K_g = covariance(replicates.sites, "noise_")
    B = K_g + (2 / counts).diag()
    m = (B.inverse() @ raw["latent"]).sum() / B.inverse().sum()
    weights = B.inverse() @ (raw["latent"] - m)
    h = m + K_g @ weights
    K = covariance(X, "") + h.exp()[replicates.index].diag()
    expected = stats.multivariate_normal([0.4] * len(X), K).logpdf(Y[:, 0])
    expected += -weights @ K_g @ weights / 2 - B.logdet() / 2 + 2 * (h.mean() - h.mean().exp())
    close(problem.objective(LaplaceTerm(counts, NoisePrior(0.0), None))(raw)[0], expected)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("cls", FAMILY)
def test_the_objective_and_the_posterior_have_one_likelihood(cls, kernel):
    model = fitted(cls, kernel=kernel)
    problem, sites = problem_of(model), model.replicates.sites
    problem = replace(problem, data=replace(problem.data, spread_to_floor=False))
    raw = {name: problem.declared[name].raw(getattr(model, name)) for name in problem.signal_names}
    value, _ = problem.objective(GivenTerm(model.algebra.noise(sites).log()))(raw)
    close(value, model.log_likelihood)


@pytest.mark.parametrize("n", [5, 257, 400])
def test_the_blocked_inverse_reads_only_the_lower_triangle(n, device):
    A = torch.randn(n, n, dtype=torch.float64, device=device)
    K = A @ A.T + torch.eye(n, device=device)
    factorization = Factorization(K.tril() + torch.full_like(K, torch.nan).triu(1), A[0], A[:, :0])
    close(factorization.covariance_gradient(0 * A[0]), -K.inverse() / 2, atol=1e-11)
