"""What was observed, and how far a run at the true inputs may differ from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from torch import Tensor

from botorch_hetgp.checks import as_double, as_flag
from botorch_hetgp.models.multi import MultiHetGP
from botorch_hetgp.models.multi_runs import by_column
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.frames import native_table
from botorch_hetgp.tables.lists import as_array, columns_named

# A whole number stands for a cell of width 1, which has this variance. Without it, a count that is
# nearly always zero would have a density that outweighs all other outputs.
_ROUNDING = 1 / 12

# As for the noise of any model, a variance is at least this share of that of the runs.
_FLOOR = 1e-8


def _labelled(given: Any) -> Mapping[Any, Any] | None:
    if isinstance(given := native_table(given), pd.DataFrame) and len(given) == 1:
        given = given.iloc[0]
    if isinstance(given, pd.Series) and given.index.inferred_type == "string":
        return given.to_dict()
    return given if isinstance(given, Mapping) else None


def per_output(option: str, given: Any, names: Sequence[str], default: float) -> list[float]:
    """A number for each output, from one for all, a list, or a mapping that may leave some out."""

    def numbers(label: str, value: Any, count: int) -> list[float]:
        entries = [math.nan if pd.isna(each) else each for each in as_array(value).ravel()]
        is_one_for_all = not math.isnan(default) and as_array(value).ndim == 0
        if len(entries) != count and not is_one_for_all:
            raise ValueError(
                f"{label} has {len(entries)} values for {count} outputs. Give each its own"
                + (", with NaN where none was observed." if math.isnan(default) else ".")
            )
        return as_double(label, entries).expand(count).tolist()

    if (labelled := _labelled(given)) is None:
        return numbers(option, given, len(names))
    found = [default] * len(names)
    for name in dict.fromkeys(by_column(option, {key: key for key in labelled}, names).values()):
        places = columns_named(str(name), names)
        for k, value in zip(places, numbers(f"{option}[{name!r}]", labelled[name], len(places))):
            found[k] = value
    return found


def squared_errors(option: str, given: Any, names: Sequence[str], seen: list[bool]) -> list[float]:
    """From standard deviations, of which only those of `seen` outputs matter."""
    sds = [sd if is_seen else 0.0 for sd, is_seen in zip(per_output(option, given, names, 0), seen)]
    if faulty := [name for name, sd in zip(names, sds) if not 0 <= sd < math.inf]:
        raise ValueError(
            f"{option} is negative or missing for {cells.listing('output', faulty)}. Pass "
            "standard deviations, of zero or more."
        )
    return [sd**2 for sd in sds]


@dataclass(frozen=True, eq=False)
class Observations:
    """Of the m outputs of a model.

    Attributes:
        values: In the units of Y, with NaN where none was made, `m`.
        allowed: The variance of their error and the discrepancy, in those units, `m`.
        seen: The places of the outputs that were observed, `s`.
        z: Their values on the scale of the GPs, `s`.
        variance: What is `allowed` there, `s`.
        run_noise: Whether they scatter as one run does.
    """

    values: Tensor
    allowed: Tensor
    seen: Tensor
    z: Tensor
    variance: Tensor
    run_noise: bool

    @classmethod
    def read(
        cls, model: MultiHetGP, observed: Any, error: Any, discrepancy: Any, run_noise: bool
    ) -> "Observations":
        """From the arguments of `calibrate`."""
        Y, names, responses = model.runs.Y, model.names, model.algebra.responses
        values = Y.new_tensor(per_output("observed", observed, names, math.nan))
        is_seen = ~values.isnan()
        if values.isinf().any() or not is_seen.any():
            raise ValueError(
                "observed has an infinite value, or no value at all. Pass a finite number for "
                "each output that was observed, and NaN for any other."
            )
        y = values.where(is_seen, Y[0])
        responses.check("observed", y.unsqueeze(0), names)
        given = {"error": error, "discrepancy": discrepancy}
        parts = [squared_errors(n, sds, names, is_seen.tolist()) for n, sds in given.items()]
        allowed = Y.new_tensor(parts).sum(0)
        rounding = _ROUNDING * ((Y.round() == Y).all(0) & (y == y.round())).to(y)
        z, runs = responses.to_gp(y), responses.to_gp(Y)
        floor = _FLOOR * runs.var(0).where(runs.var(0) > 0, (z.square() + 1) * _FLOOR)
        variance = (responses.gp_variance(y, allowed + rounding) + floor)[is_seen]
        seen = is_seen.nonzero().flatten()
        return cls(values, allowed, seen, z[is_seen], variance, as_flag("run_noise", run_noise))

    def widened(self, variance: Tensor) -> "Observations":
        """With this much more allowed on the scale of the GPs, `s`."""
        return replace(self, variance=self.variance + variance)
