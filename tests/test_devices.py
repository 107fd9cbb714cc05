"""What can be shown about CUDA without one.

With `meta` as the default device, a tensor made without the data's device cannot meet the data.
"""

import gc
from collections import Counter
from dataclasses import replace
from functools import partial
from types import FunctionType, ModuleType

import pytest
import torch
from botorch.generation import gen
from botorch.sampling.pathwise import draw_matheron_paths
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import botorch_hetgp as bh
from botorch_hetgp.devices import moved
from botorch_hetgp.fitting.noise_models.latent import LaplaceTerm
from botorch_hetgp.fitting.terms import NoisePrior
from tests.acquisition.test_criteria import CRITERIA
from tests.optim.test_batch import SPACES
from tests.oracles import FAMILY, close, fitted, problem_of, runs, unit_box
from tests.space.lab import SPACE, lab_model, lab_runs

X, Y = runs()
BOX = unit_box(2)


@pytest.fixture(autouse=True)
def spare_botorchs_clamp(monkeypatch):
    """BoTorch's `columnwise_clamp` moves its bounds through the default device, so it is exempt."""
    clamp = gen.columnwise_clamp

    def on_cpu(*args, **kwargs):
        with torch.device("cpu"):
            return clamp(*args, **kwargs)

    monkeypatch.setattr(gen, "columnwise_clamp", on_cpu)


@pytest.mark.parametrize(
    ("cls", "options"),
    [(cls, {}) for cls in FAMILY]
    + [(bh.HetGP, {"objective": "joint"}), (bh.HetGP, {"train_Yvar": Y.abs()})]
    + [(bh.HetTP, {"response": "log"}), (bh.HomGP, {"response": "sqrt", "kernel": "auto"})],
)
def test_fits_predictions_and_analyses_follow_the_data(cls, options, tmp_path):
    def work():
        model = bh.fit_hetgp(cls(X, Y.exp(), bounds=BOX, **options))
        for refit in (True, False):
            model = bh.update_hetgp(
                model,
                X[:2] + 0.5,
                Y[:2].exp(),
                Y[:2].abs() if "train_Yvar" in options else None,
                refit=refit,
            )
        bh.save_model(model, tmp_path / "model.pt")
        model = bh.load_model(tmp_path / "model.pt")
        return [
            model.posterior(X, observation_noise=True).variance,
            model.noise_posterior(X).mean,
            model.condition_on_observations(X[None, :2], Y[None, :2].exp()).posterior(X).mean,
            bh.quantile(model, X, 0.9),
            bh.leave_one_out(model).residuals,
            bh.sensitivity(model, BOX, intervals=True, samples=256).noise.total,
            bh.allocate_runs(model, BOX, 99, keep_runs=True),
            bh.initial_design(4, BOX, steps={0: 0.5}, seed=0),
        ]

    with torch.device("meta"):
        found = work()
    for actual, expected in zip(found, work()):
        close(actual, expected)


@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.parametrize("options", [{"kernel": "gaussian"}, {"cls": bh.HetTP}])
def test_criteria_and_optimisers_follow_the_data(name, options):
    model = fitted(**options)
    with torch.device("meta"):
        acqf = CRITERIA[name](model, X_pending=X[:1])
        proposals = [
            bh.optimize_lookahead(acqf, BOX, horizon=bh.AdaptHorizon(2)),
            bh.optimize_batch(acqf, BOX, 2),
        ]
    assert all(proposal.value.isfinite() and proposal.X.is_cpu for proposal in proposals)


@pytest.mark.parametrize("name", SPACES)
def test_restricted_searches_follow_the_data(name):
    (options, allowed), acqf = SPACES[name], bh.qIMSPE(fitted(), BOX)
    box = BOX * 0.25 + 0.2 if name == "narrow box" else BOX
    with torch.device("meta"):
        proposals = [
            bh.optimize_lookahead(acqf, box, horizon=1, **options),
            bh.optimize_batch(acqf, box, 2, **options),
        ]
    assert all(allowed(proposal.X).all() for proposal in proposals)


@pytest.mark.parametrize("space", [SPACE, bh.Space(SPACE.inputs, bh.Linear({"workers": 1}, 2))])
def test_a_space_follows_the_data(space):
    table, model = lab_runs(), lab_model()
    with torch.device("meta"):
        model = bh.update_hetgp(model, table[:2], table["yield"][:2])
        found = [
            bh.optimize_batch(criterion(model, space), space, 2).value
            for criterion in (bh.qIMSPE, bh.LogKG)
        ]
        found += [bh.sensitivity(model, space, samples=256).noise.total.sum()]
        assert len(bh.initial_design(4, space, seed=0)) == 12
    assert all(value.is_cpu and value.isfinite() for value in found)


def test_a_risk_and_limits_follow_the_data():
    model, limits = fitted(), [(fitted(cls=bh.HetTP), -1.0, 1.0)]
    with torch.device("meta"):
        acqf = bh.LogKG(model, BOX, risk=1.0, limits=limits, X_pending=X[:1])
        found = [
            bh.optimize_lookahead(acqf, BOX, horizon=1).X,
            bh.recommend(model, BOX, risk=1.0, limits=limits).X,
        ]
    assert all(x.is_cpu and x.isfinite().all() for x in found)


def host_transfers(function):
    """Counts the calls that would make a GPU wait, in Python and inside torch's own operators."""
    counts = Counter()

    class Python(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func.__name__ in ("cpu", "numpy", "tolist", "new_tensor", "tensor", "as_tensor"):
                counts[func.__name__] += 1
            return func(*args, **(kwargs or {}))

    class Operators(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func.overloadpacket.__name__ in (
                "_local_scalar_dense",
                "item",
                "is_nonzero",
                "nonzero",
                "equal",
                "_linalg_check_errors",
            ):
                counts[func.overloadpacket.__name__] += 1
            return func(*args, **(kwargs or {}))

    with Python(), Operators():
        function()
    return dict(counts)


def test_the_count_sees_transfers():
    assert host_transfers(lambda: (X.sum().item(), bool(X.sum() > 0), X.cpu())) == {
        "_local_scalar_dense": 2,
        "cpu": 1,
    }


@pytest.mark.parametrize("cls", [bh.HetGP, bh.HetTP])
def test_an_objective_evaluation_never_waits_for_the_host(cls):
    problem = problem_of(fitted(cls))
    objective = problem.objective(LaplaceTerm(problem.data.counts, NoisePrior(0.0), None))
    raw = problem.start(problem.names)
    assert host_transfers(lambda: objective(raw)) == {}


@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.parametrize("cls", [bh.HetGP, bh.HetTP])
def test_a_criterion_and_its_gradient_never_wait_for_the_host(name, cls):
    acqf = CRITERIA[name](fitted(cls), X_pending=X[:1])
    x = torch.rand(5, 3 if name == "IMSPE" else 1, 2, dtype=torch.float64, requires_grad=True)
    assert host_transfers(lambda: acqf(x).sum().backward()) == {}


def tensors_in(value, seen):
    if id(value) not in seen and not isinstance(value, type | ModuleType):
        seen[id(value)] = value
        if isinstance(value, torch.Tensor):
            yield value
        elif not isinstance(value, FunctionType) or value.__closure__:
            parts = (
                value.__closure__ if isinstance(value, FunctionType) else gc.get_referents(value)
            )
            for part in parts:
                yield from tensors_in(part, seen)


@pytest.mark.parametrize("name", [*CRITERIA, "risk", "paths"])
def test_to_moves_every_tensor_and_leaves_other_criteria_alone(name):
    model = bh.fit_hetgp(bh.HetGP(X, Y.exp(), bounds=BOX, response="log"))
    other, before = bh.qIMSPE(model, BOX), bh.qIMSPE(model, BOX)(X[:1])
    if name == "paths":
        module = draw_matheron_paths(model, torch.Size([2]))
    else:
        risky = partial(bh.LogKG, bounds=BOX, risk=1.0, limits=[(fitted(), None, 1.0)])
        module = CRITERIA.get(name, risky)(model, X_pending=X[:1])
    module(X[:2, None])
    assert module.to(torch.float32)(X[:2, None]).dtype == torch.float64
    found = list(tensors_in(module.to("meta"), {}))
    assert len(found) > 10 and all(tensor.is_meta for tensor in found)
    close(other(X[:1]), before)


def operations(function):
    counts = Counter()

    class Operators(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            counts[func.overloadpacket.__name__] += not func.is_view
            return func(*args, **(kwargs or {}))

    with Operators():
        function()
    return +counts


def test_off_the_cpu_work_comes_in_few_large_operations_that_never_wait():
    """The device `meta` takes a GPU's choices, and computes nothing."""
    model = bh.HetGP(*runs(1000, d=4, counts=(1, 1)))
    with pytest.warns(UserWarning, match="not fitted"):
        acqf = bh.qIMSPE(model, unit_box(4))
    problem = problem_of(model)
    objective = problem.objective(LaplaceTerm(problem.data.counts, NoisePrior(0.0), None))
    raw = problem.start(problem.names)
    x = torch.rand(512, 1, 4, dtype=torch.float64)
    on_cpu = operations(lambda: objective(raw)).total()
    objective, raw, x = moved((objective, raw, x), torch.device("meta"))
    acqf, x = acqf.to("meta"), x.requires_grad_()
    for work, most in [
        (lambda: objective(raw), 250),
        (lambda: acqf(x).sum().backward(), 1000),
        (lambda: replace(acqf.kriging).leave_one_out(), 50),
    ]:
        counts = operations(work)
        assert counts.total() < most and not counts.keys() & {
            "_linalg_check_errors",
            "cholesky_inverse",
        }
    assert on_cpu > 1000


def test_pooling_uses_no_sum_whose_order_varies_on_a_gpu():
    counts = operations(lambda: bh.fit_hetgp(bh.HetGP(X, Y)).log_likelihood)
    assert counts["index_put"] and not counts.keys() & {"index_add", "scatter_add", "bincount"}
