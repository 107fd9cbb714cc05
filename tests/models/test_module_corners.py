"""Kernels and means that GPyTorch allows, and that need care here."""

import copy

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import kernels, likelihoods, means
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior, UniformPrior

import botorch_hetgp as bh
from tests.oracles import close, unit_box

_RANDOM = torch.Generator().manual_seed(0)
X = torch.rand(14, 2, dtype=torch.float64, generator=_RANDOM).repeat(2, 1)
Y = (5 * X[:, :1]).sin() + 0.1 * torch.randn(28, 1, dtype=torch.float64, generator=_RANDOM)
BOX = unit_box(2)

APPROXIMATING = {
    "GridInterpolationKernel": lambda: kernels.GridInterpolationKernel(RBFKernel(), 12, 2),
    "InducingPointKernel": lambda: kernels.InducingPointKernel(
        RBFKernel(), X[:6].clone(), likelihoods.GaussianLikelihood()
    ),
}


@pytest.mark.parametrize(("outer", "inner"), [([0], None), (None, [1])])
def test_the_criteria_keep_the_active_dims_of_a_scale_kernel(outer, inner):
    kernel = ScaleKernel(RBFKernel(active_dims=inner), active_dims=outer)
    model = SingleTaskGP(X, Y, covar_module=kernel).eval()
    best = bh.recommend(model, BOX)
    assert float(best.mean) == pytest.approx(model.posterior(best.X).mean.item(), abs=1e-6)


@pytest.mark.parametrize("name", APPROXIMATING)
def test_a_kernel_that_approximates_is_refused_by_name(name):
    kernel = ScaleKernel(APPROXIMATING[name]())
    with pytest.raises(UnsupportedError, match=f"covar_module holds a {name}"):
        bh.HomGP(X, Y, covar_module=kernel)
    with pytest.raises(UnsupportedError, match=name):
        bh.recommend(SingleTaskGP(X, Y, covar_module=kernel), BOX)


@pytest.mark.parametrize("tie", ["module", "parameter"])
def test_what_two_terms_share_is_fitted_as_one(tie):
    first = RBFKernel()
    second = first if tie == "module" else RBFKernel()
    second.raw_lengthscale = first.raw_lengthscale
    kernel = ScaleKernel(first) + ScaleKernel(second * kernels.LinearKernel())
    model = bh.fit_hetgp(bh.HomGP(X, Y, covar_module=kernel)).train()
    mll = bh.ReplicatedMLL(model.likelihood, model)
    mll(model(*model.train_inputs), model.train_targets).backward()
    assert second.raw_lengthscale is first.raw_lengthscale
    assert first.raw_lengthscale.grad.abs() < 0.01 and first.lengthscale < 0.6


@pytest.mark.parametrize(
    ("options", "low", "high"),
    [
        ({"lengthscale_prior": UniformPrior(0.05, 1.0)}, 0.25, 0.5),
        ({"lengthscale_prior": UniformPrior(0.05, 0.2)}, 0.199, 0.2),
        ({"lengthscale_prior": UniformPrior(0.8, 0.9)}, 0.8, 0.9),
        ({"lengthscale_constraint": GreaterThan(0.05, transform=None)}, 0.25, 0.5),
        ({"lengthscale_constraint": Interval(0.05, 0.2, transform=None)}, 0.199, 0.2001),
        (
            {
                "lengthscale_constraint": GreaterThan(0.01, transform=None),
                "lengthscale_prior": GammaPrior(3.0, 6.0),
            },
            0.25,
            0.5,
        ),
    ],
)
def test_a_fit_keeps_to_bounds_and_to_the_support_of_a_prior(options, low, high):
    kernel = RBFKernel(active_dims=[0], **options)
    bh.fit_hetgp(bh.HomGP(X, Y, covar_module=ScaleKernel(kernel)))
    assert low <= kernel.lengthscale <= high


def test_a_kernel_that_draws_its_features_at_first_use_keeps_one_draw():
    """RFFKernel does so without num_dims."""
    model = bh.fit_hetgp(bh.HomGP(X, Y, covar_module=kernels.ScaleKernel(kernels.RFFKernel(32))))
    before = model.posterior(BOX).mean
    model.load_state_dict(copy.deepcopy(model.state_dict()))
    close(model.posterior(BOX).mean, before)


class Projected(kernels.Kernel):
    def __init__(self, network):
        super().__init__()
        self.network, self.base = network, kernels.ScaleKernel(kernels.RBFKernel())

    def forward(self, x1, x2, **options):
        return self.base.forward(self.network(x1), self.network(x2), **options)


class ProjectedMean(means.Mean):
    def __init__(self, network):
        super().__init__()
        self.network, self.line = network, means.LinearMean(1)

    def forward(self, x):
        return self.line(self.network(x))


def test_a_network_that_the_kernel_and_the_mean_share_is_fitted_only_once_frozen():
    network = torch.nn.Linear(2, 1)
    modules = {"covar_module": Projected(network), "mean_module": ProjectedMean(network)}
    with pytest.raises(UnsupportedError, match="share parameters"):
        bh.fit_hetgp(bh.HomGP(X, Y, **modules))
    before = network.requires_grad_(False).weight.clone()
    bh.fit_hetgp(bh.HomGP(X, Y, **modules))
    close(network.weight, before)


def test_normalize_gives_a_module_the_unit_range_of_a_logarithmic_input():
    seen = []

    class Watching(means.ZeroMean):
        def forward(self, x):
            seen.append(x)
            return super().forward(x)

    doses = torch.tensor([[1.0], [30.0], [1000.0]], dtype=torch.float64).repeat(2, 1)
    options = {"bounds": bh.Space({"dose": bh.Real(1, 1000, log=True)}), "mean_module": Watching()}
    bh.HomGP(doses, Y[:6], input_transform=Normalize(1, bounds=doses[[0, 2]]), **options).posterior(
        doses
    )
    assert [*map(float, torch.cat(seen).aminmax())] == pytest.approx([0, 1], abs=1e-9)
