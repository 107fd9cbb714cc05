"""The option `response`: what a user passes, the name that a file keeps, and the scale."""

import re
from dataclasses import dataclass
from typing import Any

from botorch_hetgp.checks import as_number
from botorch_hetgp.response.law import ErrorLaw
from botorch_hetgp.response.scales import ArcsineResponse, LogResponse, Response, SqrtResponse

_PLAIN = {kind.scale: kind for kind in (Response, LogResponse, SqrtResponse)}
_BETWEEN = re.compile(r"\s*between\s*\(([^,]+),([^,]+)\)\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Between:
    """A `response` that cannot leave a range, such as a yield, a share or a capped score.

    Runs may lie exactly on an end. No prediction leaves the range, and a run outside it is refused.

    Example:
        >>> HetGP(X, Y, response=Between(0, 100))
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(self, name, as_number(name, getattr(self, name)))
        if self.low >= self.high:
            raise ValueError(f"{self} is empty. Pass a low that is below high.")

    @property
    def name(self) -> str:
        """As files hold it. It serves as `response` too."""
        low, high = (repr(end).removesuffix(".0") for end in (self.low, self.high))
        return f"between({low}, {high})"


def _between(given: Any) -> Between | None:
    if isinstance(given, str) and (found := _BETWEEN.fullmatch(given)):
        try:
            low, high = map(float, found.groups())
        except ValueError:
            return None
        return Between(low, high)
    return given if isinstance(given, Between) else None


def as_response(given: Any) -> str:
    """Check the option, and give its name."""
    if between := _between(given):
        return between.name
    if not isinstance(given, str) or given not in _PLAIN:
        raise ValueError(
            f"response is {given!r}. Pass one of {', '.join(map(repr, _PLAIN))}, or "
            "Between(low, high)."
        )
    return str.__str__(given)


def response_named(name: str, law: ErrorLaw) -> Response:
    """The scale with this name, whose errors follow `law`."""
    if between := _between(name):
        return ArcsineResponse(law, between.low, between.high, name)
    return _PLAIN[name](law)
