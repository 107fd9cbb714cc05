"""What a GPU needs of the code. `make test-device` runs the CUDA cases without one."""

import gc
import runpy
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import FunctionType, ModuleType

import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import botorch_hetgp as bh
from botorch_hetgp.devices import moved
from botorch_hetgp.fitting.noise_models.latent import LaplaceTerm
from botorch_hetgp.fitting.terms import NoisePrior
from tests.acquisition.test_criteria import CRITERIA
from tests.conftest import NO_CUDA
from tests.optim.test_batch import SPACES
from tests.oracles import close, fitted, problem_of, runs, unit_box

X, Y = runs()
BOX = unit_box(2)


ELSEWHERE = pytest.mark.parametrize("device", [pytest.param("cuda", marks=NO_CUDA)])


@ELSEWHERE
@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (bh.HetGP, {"objective": "joint"}),
        (bh.HetGP, {"train_Yvar": Y.abs()}),
        (bh.HetTP, {"response": "log"}),
        (bh.HomGP, {"response": "sqrt", "kernel": "auto"}),
    ],
)
def test_updates_and_analyses_agree_with_the_cpu(device, cls, options):
    def work(X):
        given = Y[:2].abs() if "train_Yvar" in options else None
        # The joint objective has no maximum, so where its search ends depends on rounding.
        fitted_on = X.to(device) if "objective" in options else X
        model = bh.fit_hetgp(cls(fitted_on, Y.exp(), bounds=BOX, **options)).to(X.device)
        model = bh.update_hetgp(model, X[:2] + 0.5, Y[:2].exp(), given, refit=False)
        assert (
            bh.sensitivity(model, BOX, intervals=True, samples=256).noise.total.device == X.device
        )
        return [
            model.noise_posterior(X).mean,
            bh.quantile(model, X, 0.9),
            bh.leave_one_out(model).residuals,
            bh.allocate_runs(model, BOX, 99, keep_runs=True),
        ]

    for actual, expected in zip(work(X.to(device)), work(X)):
        assert torch.allclose(actual.cpu().double(), expected.double(), rtol=0.02, atol=0.02)


@ELSEWHERE
@pytest.mark.parametrize("name", SPACES)
def test_restricted_searches_follow_the_data(device, name):
    (options, allowed), acqf = SPACES[name], bh.qIMSPE(fitted().to(device), BOX)
    box = BOX * 0.25 + 0.2 if name == "narrow box" else BOX
    X = bh.optimize_batch(acqf, box, 2, **options).X
    assert X.device.type == device and allowed(X.cpu()).all()


@ELSEWHERE
def test_the_tutorial_of_a_gpu_runs_there(device, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HETGP_QUICK", "1")
    monkeypatch.setenv("HETGP_DEVICE", device)
    runpy.run_path(str(Path(__file__).parents[1] / "tutorials" / "7_on_a_gpu.py"))
    assert capsys.readouterr().out.startswith(f"{device} {{'fit'")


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
