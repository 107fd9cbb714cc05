"""The marginal log likelihood for training loops."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from botorch_hetgp.fitting.entry import check_member
from botorch_hetgp.models.base import ReplicatedModel


class ReplicatedMLL(MarginalLogLikelihood):
    """The objective of `fit_hetgp` over the number of runs, at the cost of the n sites.

    It is the log likelihood of all N runs, with their spread within sites. For a `HetGP` it has
    the term of the latent noise too, and it adds the priors of all parameters. With a `response`,
    it is the likelihood of log Y or √Y.

    Example:
        >>> mll = ReplicatedMLL(model.likelihood, model)
        >>> loss = -mll(model(*model.train_inputs), model.train_targets)

    Args:
        likelihood: That of the model.
        model: A model of the family.
    """

    model: ReplicatedModel

    def __init__(self, likelihood: Likelihood, model: ReplicatedModel) -> None:
        check_member(model, "ReplicatedMLL")
        if type(likelihood) is not type(model.likelihood):
            raise TypeError(
                f"likelihood is a {type(likelihood).__name__}, but the model has its own noise. "
                "Pass model.likelihood."
            )
        super().__init__(likelihood, model)

    def forward(self, output: MultivariateNormal, target: Tensor, *inputs: Any) -> Tensor:
        """Of the model's own runs, whose prior is `output` and whose responses are `target`."""
        y = self.model.runs.y
        same = target.shape == y.shape and torch.equal(target, y.to(target))
        if not same or output.mean.shape != y.shape:
            raise ValueError(
                f"ReplicatedMLL takes all {len(y)} runs of its model at once, since it pools them "
                "by site. Call mll(model(*model.train_inputs), model.train_targets), and change "
                "the runs with set_train_data."
            )
        return self.model.log_posterior() / len(y)
