"""A model's `repr`."""

import textwrap

from torch import Tensor

from botorch_hetgp.fitting.hyperparameters import PER_INPUT
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.kriging.neighbours import NEIGHBOURS
from botorch_hetgp.replicates import Replicates
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.inputs import Choice
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.tables import format_table


def _numbers(values: Tensor) -> str:
    return ", ".join(f"{value:.3g}" for value in values.flatten().tolist())


def describe_data(replicates: Replicates, kernel: str, response: Response, runs_at_fit: int) -> str:
    """The first line."""
    size, (n, d) = len(replicates.index), replicates.sites.shape
    line = f"{size} runs at {n} sites, {d} input{'s' * (d > 1)}, {kernel} kernel"
    if response.transformed:
        line += f", {response.name} response"
    if runs_at_fit == 0:
        return f"{line}, not fitted (call fit_hetgp)"
    return line if runs_at_fit == size else f"{line}, fitted to {runs_at_fit} runs"


def _describe_inputs(kernel: ProductKernel, state: dict[str, Tensor], space: Space) -> list[str]:
    """A line for each named input."""
    shown = [name for name in PER_INPUT if name in state]
    z = kernel.split(kernel.coordinates(kernel.kinds.restore(kernel.span)))[0]
    alike = kernel.factors(z[:1], z[1:]).flatten().tolist()
    rows = [["input", *(name.replace("_", " ") for name in shown)]]
    notes = [""]
    for k, (name, each) in enumerate(space.inputs.items()):
        values = [_numbers(state[parameter][k]) for parameter in shown]
        if isinstance(each, Choice):
            values = ["" if parameter == "warp" else v for parameter, v in zip(shown, values)]
            notes.append(f"levels correlate by {alike[k]:.3f}")
        else:
            notes.append("in natural logs" if each.log else "in seconds" if each.time else "")
        rows.append([name, *values])
    lines = format_table(rows).splitlines()
    return [f"  {line:<{len(lines[0])}}  {note}".rstrip() for line, note in zip(lines, notes)]


def _describe_method(state: dict[str, Tensor], basis: int) -> str:
    text = f"{len(state['inducing_sites']) if 'inducing_sites' in state else basis} inducing sites"
    if "noise_inducing_sites" in state:
        text += f" ({len(state['noise_inducing_sites'])} for the noise)"
    if "neighbour_variances" in state:
        text += f" and {NEIGHBOURS} nearest neighbours"
    return text


def describe_fit(
    algebra: Algebra, state: dict[str, Tensor], noise: Tensor, y: Tensor, space: Space | None
) -> str:
    """The other lines, from the variance of a run at the basis and all the responses."""
    kriging, response = algebra.kriging, algebra.response
    scale = f" ({response.name} scale)" * response.transformed
    low, high = (_numbers(end) for end in noise.sqrt().aminmax())
    optional = [name for name in ("noise_lengthscale", "warp", "df") if name in state]
    rows = {
        "constant mean": _numbers(kriging.trend.constant) + scale,
        "signal sd": _numbers(kriging.outputscale.sqrt()) + scale,
        "lengthscale": _numbers(state["lengthscale"]),
        "noise sd": low if low == high else f"{low} to {high} over the sites",
        **{name.replace("_", " "): _numbers(state[name]) for name in optional},
    }
    if algebra.is_approximate:
        rows["method"] = _describe_method(state, len(kriging.basis))
    else:
        rows["log likelihood"] = f"{float(algebra.log_likelihood):.2f}"
    by_input = [] if space is None else _describe_inputs(kriging.kernel, state, space)
    skipped = [name.replace("_", " ") for name in PER_INPUT if by_input]
    lines = [f"  {name:<19}{value}" for name, value in rows.items() if name not in skipped]
    lines += by_input
    return "\n".join(lines + ([_describe_guard(y, response)] if state.get("anchored") else []))


def _describe_guard(y: Tensor, response: Response) -> str:
    """The note on a fit whose signal was anchored."""
    note = (
        "The guard stepped in: a free fit took some signal for noise, so the mean's "
        "hyperparameters come from a fit with constant noise."
    )
    if not response.transformed and y.min() >= 0:
        options = 'response="log" or response="sqrt"' if y.min() > 0 else 'response="sqrt"'
        note += f" No response is negative, so {options} may predict better"
        note += "." if y.min() > 0 else '; response="log" would need them all above zero.'
    return textwrap.fill(note, 80, initial_indent="  ", subsequent_indent="  ")
