"""A model's `repr`."""

from typing import TYPE_CHECKING

from torch import Tensor

if TYPE_CHECKING:
    from botorch_hetgp.models.base import ReplicatedModel


def _numbers(values: Tensor) -> str:
    return ", ".join(f"{value:.3g}" for value in values.flatten().tolist())


def summarize(model: "ReplicatedModel") -> str:
    """The data and the fit, in the user's units."""
    sites, size, fitted = model.replicates.sites, len(model.train_targets), int(model.runs_at_fit)
    n, d = sites.shape
    inputs = f"{d} input{'s' * (d > 1)}"
    kernel = model._options["kernel"]
    title = f"{type(model).__name__}: {size} runs at {n} sites, {inputs}, {kernel} kernel"
    if fitted == 0:
        return f"{title}, not fitted (call fit_hetgp)"
    state = model._state()
    low, high = (_numbers(end) for end in model.noise_variance(sites).sqrt().aminmax())
    rows = {
        "constant mean": _numbers(model.constant_mean),
        "signal sd": _numbers(model._kriging.outputscale.sqrt()),
        "lengthscale": _numbers(model.lengthscale),
        "noise sd": low if low == high else f"{low} to {high} over the sites",
        **{
            n.replace("_", " "): _numbers(state[n])
            for n in ("noise_lengthscale", "warp", "df")
            if n in state
        },
        "log likelihood": f"{float(model.log_likelihood):.2f}",
    }
    if fitted != size:
        title += f", fitted to {fitted} runs"
    return "\n".join([title, *(f"  {name:<19}{value}" for name, value in rows.items())])
