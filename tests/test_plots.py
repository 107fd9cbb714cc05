import subprocess
import sys
from functools import cache
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from matplotlib.colors import LogNorm

import botorch_hetgp as bh
from botorch_hetgp import plots
from tests.oracles import close, fitted, runs, tensor
from tests.space.lab import SOLVENTS, SPACE, lab_model, mixture_model


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(("d", "inputs"), [(1, None), (2, None), (3, [2]), (3, [2, 0])])
def test_every_figure_draws_with_the_users_names(d, inputs, device):
    model, names = fitted(d=d, device=device), ["alpha", "beta", "gamma"][:d]
    acqf, view = bh.qIMSPE(model, model.bounds), {"inputs": inputs, "names": names}
    proposal = bh.optimize_batch(acqf, model.bounds, 3, num_restarts=1)
    for axes in [
        plots.plot_fit(model, **view),
        plots.plot_noise(model, **view),
        plots.plot_contour(model, 0.5, **view),
        plots.plot_criterion(acqf, model.bounds, proposal, **view),
        plots.plot_design(model.train_inputs[0], model.bounds, **view),
    ]:
        first = np.ravel(axes)[0]
        first.figure.canvas.draw()
        assert first.get_xlabel().startswith(names[inputs[0] if inputs else 0])
    close(plots.plot_backtracking(proposal).lines[0].get_ydata(), proposal.curve)


def test_a_fit_is_drawn_on_the_given_axes_in_the_users_units():
    X, Y = runs(d=1)
    model, (_, ax) = bh.fit_hetgp(bh.HetGP(100 * X, 1000 * Y)), plt.subplots()
    assert plots.plot_fit(model, y_name="yield", ax=ax) is ax and ax.get_ylabel() == "yield"
    x, mean = ax.lines[0].get_data()
    close(mean, model.posterior(x).mean, atol=1e-6)
    with pytest.raises(ValueError, match="4 panels"):
        plots.plot_fit(fitted(), ax=ax)


def heights(band, x):
    """The lower and upper edge of a filled band at one of its own x."""
    corners = band.get_paths()[0].vertices
    return np.unique(corners[corners[:, 0] == x, 1])


@pytest.mark.parametrize("response", ["identity", "log"])
def test_bands_and_curves_are_the_models_own(response):
    X, Y = runs(d=1)
    model = bh.fit_hetgp(bh.HetGP(X, Y.exp(), response=response))
    ax, p = plots.plot_fit(model), tensor([0.025, 0.975])
    x = ax.lines[0].get_xdata()
    close(heights(ax.collections[0], x[150]), bh.quantile(model, [[x[150]]], p))
    close(heights(ax.collections[1], x[150]), model.posterior([[x[150]]]).quantile(p))
    close(ax.lines[1].get_ydata(), Y.exp())
    close(plots.plot_noise(model).lines[0].get_ydata(), model.noise_variance(x).sqrt())
    acqf = bh.IMSPE(model, model.bounds)
    curve = plots.plot_criterion(acqf, model.bounds).lines[0].get_ydata()
    close(curve, acqf(tensor(x).view(-1, 1, 1)).exp())


def test_a_slice_holds_the_other_inputs_where_it_says():
    model = fitted(d=3)
    ax = plots.plot_fit(model, inputs=[2], at=[0.2, 0.7, 0.0], names=["a", "b", "c"])
    x, mean = ax.lines[0].get_data()
    close(mean, model.posterior(np.c_[0 * x + 0.2, 0 * x + 0.7, x]).mean)
    assert ax.get_xlabel() == "c\nat a = 0.2, b = 0.7"


def test_a_design_shows_each_site_once():
    X, _ = runs()
    dots = plots.plot_design(X, [[0, 0], [1, 1]], inputs=[1, 0])[0].collections[0].get_offsets()
    close(dots.data, fitted().replicates.sites.flip(-1))


def test_a_plane_has_its_first_input_along_the_horizontal():
    model = fitted()
    contour = plots.plot_contour(model, 0.5).collections[1]
    close(model.posterior(contour.get_paths()[0].vertices).mean.sub(0.5).abs().max(), 0, atol=0.02)


def test_checks_and_sensitivity_are_drawn():
    model = fitted()
    close(
        plots.plot_calibration(model)[1].lines[0].get_ydata(),
        bh.leave_one_out(model).residuals.sort().values,
    )
    result = bh.sensitivity(model, model.bounds, names=["a", "b"], intervals=True, samples=256)
    close(
        [bar.get_width() for bar in plots.plot_indices(result)[1].patches[:2]],
        result.noise.first_order,
    )
    close(
        plots.plot_main_effects(result)[0, 1].lines[1].get_ydata(), result.mean.main_effects[:, 1]
    )


def test_importing_the_package_imports_neither_matplotlib_nor_ax():
    code = """
import sys, botorch_hetgp
assert not {"matplotlib", "ax", "dask"} & set(sys.modules)
sys.modules["ax"] = None
try:
    import botorch_hetgp.ax
except ImportError as error:
    print(error)
"""
    assert (
        "pip install"
        in subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout
    )


def test_a_space_gives_log_axes_and_named_levels():
    model = lab_model()
    line = plots.plot_fit(model, inputs="rate", at={"solvent": "oil", "workers": 2})
    x, mean = line.lines[0].get_data()
    assert line.get_xscale() == "log" and "solvent = oil" in line.get_xlabel()
    close(mean, model.predict({"rate": x, "workers": 2, "solvent": "oil"})["mean"].tolist())
    effects = plots.plot_main_effects(bh.sensitivity(model, SPACE))
    for axes in (plots.plot_noise(model, inputs="solvent"), effects[0, 2]):
        axes.figure.canvas.draw()
        assert list(axes.xaxis.get_major_formatter().format_ticks([0, 1, 2])) == SOLVENTS


def test_a_mixture_is_drawn_on_its_triangle_alone():
    surface = np.ravel(plots.plot_fit(mixture_model(), inputs=["a", "b"]))[0].collections[0]
    corners = np.concatenate([path.vertices for path in surface.get_paths()])
    assert 0.99 < corners.sum(1).max() < 1 + 1e-9


LONG = [
    f"{word} of the reactor jacket at the start of the run (si_units_of_the_plant)"
    for word in "abcde"
]


@cache
def wide_model(varying):
    """Inputs 2 and 4 drive the mean, and input 3 any variation in the noise."""
    X = runs(90, d=5)[0]
    sd = (5 * X[:, 3] - 5).exp() if varying else 0.2
    y = (
        4 * X[:, 2]
        + (5 * X[:, 4]).sin()
        + sd * tensor(np.random.default_rng(0).normal(size=len(X)))
    )
    return bh.fit_hetgp(bh.HetGP(X, y))


def test_the_inputs_that_matter_are_shown_by_default():
    def shown(ax):
        return ax.get_xlabel()[0] + ax.get_ylabel()[0]

    assert shown(plots.plot_fit(wide_model(False), names=LONG)[0]) == "ce"
    assert shown(plots.plot_contour(wide_model(True), 2.0, names=LONG)) == "ce"
    assert "d" in shown(plots.plot_noise(wide_model(True), names=LONG))


def test_long_names_and_captions_stay_inside_the_figure_and_apart():
    model, view = wide_model(True), {"names": LONG, "y_name": LONG[0]}
    result = bh.sensitivity(model, model.bounds, names=LONG, samples=256, grid_size=3)
    for axes in [
        plots.plot_fit(model, **view),
        plots.plot_fit(model, inputs=[2], **view),
        plots.plot_noise(model, **view),
        plots.plot_indices(result, y_name=LONG[0]),
        plots.plot_main_effects(result, y_name=LONG[0]),
    ]:
        figure = np.ravel(axes)[0].figure
        figure.canvas.draw()
        texts = [*figure.texts, *(a.label for ax in figure.axes for a in (ax.xaxis, ax.yaxis))]
        boxes = [
            text.get_window_extent() for text in texts if text.get_text() and text.get_visible()
        ]
        assert all(figure.bbox.padded(1).contains(*p) for box in boxes for p in box.corners())
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_noise_gets_a_log_scale_over_decades_and_looks_flat_when_it_is():
    steep, flat = (plots.plot_noise(wide_model(v)).collections[0] for v in (True, False))
    assert isinstance(steep.norm, LogNorm) and flat.levels[-1] >= 2 * flat.levels[0]
    assert flat.zmax - flat.zmin < 0.6 * np.ptp(flat.levels)
    assert plots.plot_noise(wide_model(True), inputs=[3]).get_yscale() == "log"


@pytest.mark.parametrize(
    "aim", [{}, {"maximize": False}, {"criterion": "contour", "threshold": 0.5}]
)
def test_the_progress_ends_at_the_campaigns_present_answer(aim, tmp_path):
    campaign, (X, Y) = bh.Campaign(tmp_path / "study.db", [[0, 0], [1, 1]], **aim), runs(30)
    campaign.tell(X[:1], Y[:1])
    with pytest.raises(ValueError, match="fewer than two settings"):
        plots.plot_progress(campaign)
    campaign.tell(X[1:], Y[1:])
    top, bottom = plots.plot_progress(campaign, stages=3)
    counts, values = top.lines[0].get_data()
    model, points = campaign.model(), runs(2000, seed=1, counts=(1, 1))[0]
    if "threshold" in aim:
        above = bh.exceedance_probability(model, points, 0.5)
        expected = above.minimum(1 - above).mean()
    else:
        expected = campaign.recommend().mean if aim else bh.integrated_variance(model, model.bounds)
    close(np.array(values)[-1], expected, rtol=0.15)
    assert list(counts)[-1] == len(X) and len(counts) == 3
    assert [len(bars) for bars in bottom.containers] == [30, len(X) - 30]


@pytest.mark.parametrize("inputs", [["x", "kind"], ["kind", "x"]])
def test_a_contour_never_runs_between_two_levels(inputs):
    space = bh.Space({"x": bh.Real(0, 1), "kind": bh.Choice(["a", "b", "c"])})
    runs = bh.initial_design(18, space, replicates=1, seed=0)
    model = bh.fit_hetgp(bh.HomGP(runs, runs["x"] + 2 * (runs["kind"] == "b"), bounds=space))
    ax = plots.plot_contour(model, 0.5, inputs=inputs)
    lines = [each for each in ax.collections if getattr(each, "filled", None) is False]
    x = np.concatenate([path.vertices for each in lines for path in each.get_paths()])
    assert len(x) and np.abs(x[:, inputs.index("x")] - 0.5).max() < 0.1


def test_a_front_is_drawn_with_each_mean_and_its_interval():
    X = torch.linspace(0, 1, 12, dtype=torch.float64)
    outputs = {"gain": X, "cost": X**2, "pH": 6 + 2 * X}
    models = {n: bh.fit_hetgp(bh.HetGP(X, y + 0.05 * torch.randn(12))) for n, y in outputs.items()}
    front = bh.pareto_front(models, [[0], [1]], [True, False, True], target=[None, None, 7], size=8)
    first, _, last = plots.plot_front(front)
    across = first.containers[0].lines[2][0].get_segments()
    ends = front["gain_mean"].to_numpy()[:, None] + 1.96 * np.outer(front["gain_sd"], [-1, 1])
    assert np.allclose(np.array(across)[..., 0], ends) and "target 7" in last.get_ylabel()


def test_many_main_effects_wrap_and_each_lies_inside_its_band():
    X = torch.rand(60, 7, dtype=torch.float64)
    y = X[:, 0] + (3 * X[:, 1]).sin() + (0.05 + X[:, 2]) * torch.randn(60) / 3
    result = bh.sensitivity(bh.fit_hetgp(bh.HetGP(X, y)), [[0] * 7, [1] * 7], intervals=True)
    for effects in (result.mean, result.noise):
        for name in ("first_order", "total", "main_effects"):
            estimate, (low, high) = getattr(effects, name), getattr(effects, f"{name}_interval")
            assert ((low <= estimate) & (estimate <= high)).all()
    axes = plots.plot_main_effects(result)
    assert axes.shape == (2, 7) and len({ax.get_subplotspec().rowspan for ax in axes[0]}) > 1
