"""Quantiles of one new run."""

from dataclasses import replace

from torch import Tensor

from botorch_hetgp.checks import ArrayLike, as_double
from botorch_hetgp.fitting.entry import check_member
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.posteriors import in_chunks, normal_scores


def quantile(model: ReplicatedModel, X: ArrayLike, p: ArrayLike | float) -> Tensor:
    """The values below which one new run falls with the probabilities `p`, in the units of Y.

    The shape of the distribution is learned from the model's leave-one-out residuals, so skewed
    and heavy-tailed noise get their due. With few runs it stays close to a normal. The first call
    on a model costs O(n³).

    Example:
        >>> low, high = quantile(model, X, [0.05, 0.95]).unbind(-1)

    Args:
        model: A fitted model of the family.
        X: `... x m x d` points.
        p: One probability or k of them, each between 0 and 1.

    Returns:
        `... x m x k` quantiles.
    """
    check_member(model, "quantile")
    kriging, response = model.algebra.kriging, model.algebra.response
    X = model.reader.points("X", X)
    wanted = as_double("p", p, kriging.sites.device).detach()
    if wanted.ndim > 1 or not wanted.numel() or not ((wanted > 0) & (wanted < 1)).all():
        raise ValueError(
            f"p is {wanted.tolist()}. Pass one probability or a list of them, each above 0 "
            "and below 1: 0.95 for the 95% quantile."
        )
    if not response.transformed:
        response = replace(response, law=model.algebra.error_law)

    def moments(chunk: Tensor) -> tuple[Tensor, Tensor]:
        points = kriging.at(chunk)
        return points.mean, points.variance + points.noise

    mean, variance = in_chunks(moments, X, len(kriging.basis))
    return response.quantiles(mean, variance, normal_scores(wanted.view(-1), kriging.df))
