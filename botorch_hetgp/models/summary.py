"""A model's `repr`."""

import math
import textwrap
from functools import partial

from gpytorch import Module
from torch import Tensor

from botorch_hetgp.fitting.options import Options
from botorch_hetgp.kernels.base import Kernel
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.kriging.neighbours import NEIGHBOURS
from botorch_hetgp.models.block_report import describe_blocks
from botorch_hetgp.replicates import Replicates
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.inputs import Choice
from botorch_hetgp.space.named import Space
from botorch_hetgp.tables.frames import format_table

# A module's parameter with more values than this is only counted.
_MOST_LISTED = 12


def _numbers(values: Tensor) -> str:
    return ", ".join(f"{value:.3g}" for value in values.flatten().tolist())


def describe_data(replicates: Replicates, kernel: str, response: Response, runs_at_fit: int) -> str:
    """The first line."""
    size, (n, d) = len(replicates.index), replicates.sites.shape
    line = f"{size} runs at {n} sites, {d} input{'s' * (d > 1)}, {kernel}"
    if response.transformed:
        line += f", {response.name} response"
    if runs_at_fit == 0:
        return f"{line}, not fitted (call fit_hetgp)"
    return line if runs_at_fit == size else f"{line}, fitted to {runs_at_fit} runs"


def _describe_module(title: str, module: Module) -> list[str]:
    """A line for each parameter, as its constraint gives it."""
    lines = [f"  {title:<19}{type(module).__name__}"]
    for name, raw, constraint in module.named_parameters_and_constraints():
        value = raw if constraint is None else constraint.transform(raw)
        text = _numbers(value) if value.numel() <= _MOST_LISTED else f"{value.numel()} values"
        lines.append(f"    {name.replace('raw_', '')}  {text}")
    return lines


def _describe_inputs(
    kernel: Kernel, state: dict[str, Tensor], shown: list[str], space: Space
) -> list[str]:
    """A line for each named input."""
    alike = kernel.across().tolist() if isinstance(kernel, ProductKernel) else None
    rows = [["input", *(name.replace("_", " ") for name in shown)]]
    notes = [""]
    for k, (name, each) in enumerate(space.inputs.items()):
        values = [_numbers(state[parameter][k]) for parameter in shown]
        if isinstance(each, Choice):
            values = ["" if parameter == "warp" else v for parameter, v in zip(shown, values)]
            notes.append(f"levels correlate by {alike[k]:.3f}" if alike else "")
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
    algebra: Algebra, state: dict[str, Tensor], noise: Tensor, y: Tensor, options: Options
) -> str:
    """The other lines, from the variance of a run at the basis and all the responses."""
    kriging, response = algebra.kriging, algebra.response
    scale = f" ({response.scale} scale)" if response.transformed else ""
    low, high = (_numbers(end) for end in noise.sqrt().aminmax())
    shown = [each for each in options.declared.values() if each.shown]
    in_table = [each.name for each in shown if each.per == "input" and options.space is not None]
    rows = {
        ("constant mean" if kriging.trend.is_constant else "average mean"): _numbers(kriging.level)
        + scale,
        "signal sd": _numbers(kriging.outputscale.sqrt()) + scale,
        "noise sd": low if low == high else f"{low} to {high} over the sites",
    }
    rows |= describe_blocks(algebra)
    rows |= {
        e.name.replace("_", " "): _numbers(state[e.name]) for e in shown if e.name not in in_table
    }
    if algebra.is_approximate:
        rows["method"] = _describe_method(state, len(kriging.basis))
    else:
        rows["log likelihood"] = f"{float(algebra.log_likelihood):.2f}"
    lines = [f"  {name:<18} {value}" for name, value in rows.items()]
    for name, own in options.modules.items():
        lines += _describe_module(name, own.module)
    if in_table and options.space is not None:
        lines += _describe_inputs(kriging.kernel, state, in_table, options.space)
    notes = [_describe_guard(y, response)] if state.get("anchored") else []
    notes += [_describe_shrinkage(*state["tempering"][:2].tolist())] if "tempering" in state else []
    indented = partial(textwrap.fill, width=80, initial_indent="  ", subsequent_indent="  ")
    return "\n".join([*lines, *map(indented, notes)])


def _describe_shrinkage(share: float, cap: float) -> str:
    """The note on a noise that the runs do not pin down."""
    note = f"The noise was shrunk {100 * share:.2g}% of the way to a constant, for unseen sites."
    return note + (" It followed single sites, so it is capped." if math.isfinite(cap) else "")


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
    return note
