"""A `2 x d` box: the lower limits in row 0, and the upper limits in row 1."""

import torch
from torch import Tensor

from botorch_hetgp.alerts import warn
from botorch_hetgp.checks import ArrayLike, as_double, check_finite, name_indices

# The runs must fit the transposed box this many times better before it is worth a warning.
_TRANSPOSED_FIT = 4


def as_bounds(bounds: ArrayLike, template: Tensor | None = None) -> Tensor:
    """A checked copy of a `2 x d` box. Some of its sides may have no width."""
    box = (
        as_double("bounds", bounds, None if template is None else template.device).detach().clone()
    )
    if box.shape == (2,):
        box = box.unsqueeze(-1)
    d = "d" if template is None else template.shape[-1]
    if box.ndim != 2 or len(box) != 2 or not box.numel() or d not in ("d", box.shape[1]):
        raise ValueError(
            f"bounds has shape {tuple(box.shape)}; expected (2, {d}). "
            "Put the lower limits in row 0 and the upper limits in row 1."
        )
    check_finite("bounds", box, "Pass a finite box.")
    if (box[0] > box[1]).any():
        raise ValueError(
            f"bounds are reversed in {name_indices(box[0] > box[1], 'column')}: the lower limit "
            "exceeds the upper. Put the lower limits in row 0 and the upper limits in row 1."
        )
    if torch.equal(box[0], box[1]):
        raise ValueError(
            f"bounds is {box.tolist()}, which is a single point. Pass a 2 x d box, with the lower "
            "limits in row 0; a list of (lower, upper) pairs needs transposing."
        )
    return box


def warn_if_transposed(bounds: Tensor, X: Tensor) -> None:
    """With two inputs, (lower, upper) pairs have the shape of a box. The data tell them apart."""
    if bounds.shape == (2, 2) and len(X) > 1:
        reach = enclosing_box(X)
        given, flipped = (
            ((box - reach).abs() / box_width(reach)).sum() for box in (bounds, bounds.T)
        )
        if _TRANSPOSED_FIT * flipped < given:
            warn(
                f"The runs fit the transpose of bounds {bounds.tolist()} far better than bounds "
                "itself. Put the lower limits in row 0 and the upper limits in row 1."
            )


def enclosing_box(X: Tensor) -> Tensor:
    """The smallest box that holds `m x d` settings."""
    return torch.stack(tuple(X.aminmax(dim=0)))


def box_width(bounds: Tensor) -> Tensor:
    """The sides of a box, with 1 for a side of no width, so that one can divide by them."""
    width = bounds[1] - bounds[0]
    return width.masked_fill(width == 0, 1.0)
