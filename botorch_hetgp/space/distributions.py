"""The option `distribution` of an input: a SciPy distribution, or weights for its levels."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from botorch_hetgp.checks import as_double, as_number
from botorch_hetgp.tables import cells

# A distribution that SciPy does not know by name is kept as its quantiles at these normal scores.
_SCORES = np.linspace(-6, 6, 769)

_FAMILIES = stats.rv_continuous | stats.rv_discrete


def _tabulated(given: Any) -> dict[str, Any]:
    """Quantiles that mostly repeat are those of a discrete distribution."""
    inverse = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    if inverse is None:
        raise TypeError(
            "distribution has no quantiles. Pass a frozen SciPy distribution of one variable, with "
            "its parameters, such as stats.norm(0, 1)."
        )
    values = np.unique(inverse(special.ndtr(_SCORES)))
    if 2 * len(values) < len(_SCORES):
        return {
            "values": values.tolist(),
            "weights": np.diff(given.cdf(values), prepend=0).tolist(),
        }
    return {"edges": values.tolist(), "weights": np.diff(given.cdf(values)).clip(0).tolist()}


def _numbers(name: str, value: Any) -> Any:
    return as_double(f"{name} of distribution", value).tolist()


def _plain(given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return {n: v if n == "name" else _numbers(n, v) for n, v in given.items()}
    if isinstance(given, _FAMILIES):
        given = None if given.numargs else given()
    family = getattr(given, "dist", given)
    if not isinstance(family, _FAMILIES) or type(family) is not type(vars(stats).get(family.name)):
        return _tabulated(given)
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = dict(zip(names, given.args)) | given.kwds
    return {"name": family.name} | {n: _numbers(n, v) for n, v in values.items()}


@dataclass(frozen=True, repr=False)
class Distribution:
    """A frozen SciPy distribution that compares by value, and that a file can hold as `text`."""

    text: str

    @classmethod
    def of(cls, given: Any) -> "Distribution":
        """From SciPy's object, or from its name and parameters as `plain` gives them."""
        if isinstance(given, Distribution):
            return given
        found = cls(json.dumps(_plain(given), sort_keys=True))
        with np.errstate(all="ignore"):
            median = found.frozen.median()
        if np.ndim(median) or not np.isfinite(median):
            raise ValueError(
                f"distribution is {found}, whose parameters SciPy does not accept for one "
                "variable. Correct them."
            )
        return found

    @property
    def plain(self) -> dict[str, Any]:
        """As `docs/formats.md` describes it."""
        return json.loads(self.text)

    @cached_property
    def frozen(self) -> Any:
        """SciPy's own object."""
        plain = self.plain
        if plain.keys() in ({"edges", "weights"}, {"values", "weights"}):
            weights = np.divide(plain["weights"], sum(plain["weights"]))
            if "values" in plain:
                return stats.rv_discrete(values=(plain["values"], weights))()
            return stats.rv_histogram((weights, plain["edges"]), density=False)()
        name = plain.pop("name", None)
        known = [n for n, family in vars(stats).items() if isinstance(family, _FAMILIES)]
        if name not in known:
            raise ValueError(
                f"distribution has the name {name!r}, which is none of SciPy's. The nearest is "
                f"{cells.nearest(str(name), known)!r}."
            )
        try:
            return getattr(stats, name)(**plain)
        except TypeError:
            shapes = getattr(stats, name).shapes
            raise ValueError(
                f"distribution gives {name!r} the parameters {list(plain)}. Give it "
                f"{f'{shapes}, and ' if shapes else ''}any loc and scale."
            ) from None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("text", "frozen"):
            raise AttributeError(name)
        return getattr(self.frozen, name)

    def __repr__(self) -> str:
        plain = self.plain
        if (name := plain.pop("name", None)) is None:
            return "a table of quantiles"
        return f"{name}({', '.join(f'{key}={value}' for key, value in plain.items())})"

    def _is_upper_tail(self, low: Any) -> Any:
        """There the survival function keeps the digits that the distribution function loses."""
        return self.frozen.cdf(low) > 0.5

    def mass(self, low: Any, high: Any) -> np.ndarray:
        """The probability from `low` to `high`, both included."""
        law, low = self.frozen, np.nextafter(low, -np.inf)
        return np.where(
            self._is_upper_tail(low), law.sf(low) - law.sf(high), law.cdf(high) - law.cdf(low)
        )

    def quantiles(self, shares: np.ndarray, low: float, high: float) -> np.ndarray:
        """Of the part from `low` to `high`."""
        law, below = self.frozen, shares * self.mass(low, high)
        start = np.nextafter(low, -np.inf)
        if self._is_upper_tail(start):
            return law.isf((law.sf(start) - below).clip(0, 1)).clip(low, high)
        return law.ppf((law.cdf(start) + below).clip(0, 1)).clip(low, high)


def as_weights(given: Any, levels: Sequence[Any]) -> tuple[float, ...]:
    """A weight for each of `levels`, from a mapping or a list."""
    if isinstance(given, Mapping) or hasattr(given, "to_dict"):
        places = {key: cells.matches(key, levels) for key, _ in given.items()}
        if sorted(places.values()) != [[k] for k in range(len(levels))]:
            raise ValueError(
                f"distribution has weights for {list(places)}, but the levels are {list(levels)}. "
                "Give each level one weight."
            )
        given = [given[key] for key in sorted(places, key=places.__getitem__)]
    if np.ndim(given) != 1 or len(given) != len(levels):
        raise ValueError(
            f"distribution is {given!r}. Map each of the levels {list(levels)} to its weight."
        )
    weights = tuple(as_number("A weight of distribution", each, least=0) for each in given)
    if not any(weights):
        raise ValueError(
            "The weights of distribution are all zero. Give some level a positive one."
        )
    return weights
