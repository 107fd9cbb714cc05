"""Whether any setting fits the observations, and if none does, which outputs are at fault."""

import torch
from scipy import stats
from torch import Tensor

from botorch_hetgp.calibration.likelihood import Likelihood, Stage

# History matching rules out a setting that misses one output by three standard deviations.
_FALSE_ALARM = 2 * stats.norm.sf(3)

# An output is left out by allowing it this many times the variance that would explain its miss.
_LEFT_OUT = 1e4


def cutoff(likelihood: Likelihood) -> float:
    """The miss that rules a setting out. It rises with the outputs, by Bonferroni's rule."""
    return float(stats.norm.isf(_FALSE_ALARM / (2 * len(likelihood.observations.seen))))


def _joint_excess(stage: Stage, X: Tensor) -> Tensor:
    """The Mahalanobis distances over their limit. Noise that is not normal can raise that."""
    residuals, misfits = stage.scatter.residuals, stage.whitened_misfits(X)
    of_runs = (torch.linalg.solve(stage.scatter.correlation, residuals.mT).mT * residuals).sum(-1)
    limit = of_runs.max().clamp_min(stats.chi2.isf(_FALSE_ALARM, misfits.shape[-1]))
    return misfits.square().sum(-1) / limit


def _given_the_others(stage: Stage, X: Tensor) -> Tensor:
    """The miss of each output in standard deviations, given those of the others, `n x s`."""
    misses, precision = stage.dense_misses(X)
    pulls = (precision @ misses.unsqueeze(-1)).squeeze(-1)
    return pulls / precision.diagonal(dim1=-2, dim2=-1).sqrt()


def worst_outputs(likelihood: Likelihood, X: Tensor, share: float) -> Tensor:
    """Masks the observed outputs with this `share` of the worst fault; none if some of X fits."""
    misses, variance = likelihood.misses(likelihood.outputs(X))
    scores = misses.abs() / variance.sqrt()
    joint = likelihood.by_stage(_joint_excess, X).sqrt()
    excess, best = joint.maximum(scores.amax(-1) / cutoff(likelihood)).min(0)
    if excess <= 1:
        return torch.zeros_like(scores[0]).bool()
    faults = likelihood.by_stage(_given_the_others, X[best, None])[0].abs().maximum(scores[best])
    return faults >= faults.max().minimum((share * faults.max()).clamp_min(cutoff(likelihood)))


def true_culprits(
    likelihood: Likelihood, allowing: Likelihood, blamed: Tensor, X: Tensor
) -> Tensor:
    """The `blamed` outputs, less any that fit after all at the draws `X` made `allowing` for them.

    A culprit can drag the draws to where a sound output misses by even more, and so is blamed too.
    """
    misses, variance = likelihood.misses(allowing.outputs(X))
    culprits = blamed & ((misses / variance.sqrt()).median(0).values.abs() > cutoff(likelihood))
    if torch.equal(culprits, blamed) or not culprits.any():
        return blamed
    return blamed if worst_outputs(without(likelihood, culprits, X), X, 1.0).any() else culprits


def without(likelihood: Likelihood, outputs: Tensor, X: Tensor) -> Likelihood:
    """The likelihood of all but the masked `outputs`, under the fit to all runs.

    The closer fits have followed those outputs to the settings `X`, so they are of no use.
    """
    misses, variance = likelihood.misses(likelihood.outputs(X))
    allowed = _LEFT_OUT * (misses.square() + variance).mean(0)
    observations = likelihood.observations.widened(outputs * allowed)
    stages = [Stage(likelihood.model, observations)]
    return Likelihood(observations, likelihood.region, stages, 0 * likelihood.depths)
