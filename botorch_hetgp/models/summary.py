"""A model's `repr`."""

from torch import Tensor

from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.replicates import Replicates


def _numbers(values: Tensor) -> str:
    return ", ".join(f"{value:.3g}" for value in values.flatten().tolist())


def describe_data(replicates: Replicates, kernel: str, runs_at_fit: int) -> str:
    """The first line."""
    size, (n, d) = len(replicates.index), replicates.sites.shape
    line = f"{size} runs at {n} sites, {d} input{'s' * (d > 1)}, {kernel} kernel"
    if runs_at_fit == 0:
        return f"{line}, not fitted (call fit_hetgp)"
    return line if runs_at_fit == size else f"{line}, fitted to {runs_at_fit} runs"


def describe_fit(kriging: Kriging, state: dict[str, Tensor], log_likelihood: Tensor) -> str:
    """The other lines, in the user's units."""
    low, high = (_numbers(end) for end in kriging.noise(kriging.sites).sqrt().aminmax())
    optional = [name for name in ("noise_lengthscale", "warp", "df") if name in state]
    rows = {
        "constant mean": _numbers(kriging.trend.constant),
        "signal sd": _numbers(kriging.outputscale.sqrt()),
        "lengthscale": _numbers(state["lengthscale"]),
        "noise sd": low if low == high else f"{low} to {high} over the sites",
        **{name.replace("_", " "): _numbers(state[name]) for name in optional},
        "log likelihood": f"{float(log_likelihood):.2f}",
    }
    return "\n".join(f"  {name:<19}{value}" for name, value in rows.items())
