"""A posterior in which the true mean of each setting has an independent part of its own."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from botorch_hetgp import devices
from botorch_hetgp.kriging.predictor import Kriging


@dataclass(frozen=True, eq=False)
class NuggetKriging(Kriging):
    """The covariance of the means is ν (C + g I), with the `nugget` g: (D75).

    Unlike noise, that part is the same in every run of a setting, so replicates reveal it.
    """

    nugget: float = 0.0

    @classmethod
    def of(cls, smooth: Kriging, variance: float) -> "NuggetKriging":
        """The same data and hyperparameters, with a part of this `variance` added."""
        K = smooth.cholesky @ smooth.cholesky.mT
        K.diagonal().add_(variance)
        parts = {each.name: getattr(smooth, each.name) for each in fields(smooth)}
        parts["cholesky"] = devices.cholesky(K)
        return cls(**parts, nugget=variance / float(smooth.outputscale))

    def prior_covariance(self, left: Tensor, right: Tensor) -> Tensor:
        is_same = torch.isclose(left.unsqueeze(-2), right.unsqueeze(-3), 1e-12, 1e-12).all(-1)
        return super().prior_covariance(left, right) + self.nugget * self.outputscale * is_same

    def prior_variance(self, coordinates: Tensor) -> Tensor:
        return super().prior_variance(coordinates) + self.nugget * self.outputscale

    def errors_from(self, normals: Tensor) -> Tensor:
        """A path is smooth, so to it the sites' own parts are errors too."""
        return normals * (self.site_variance + self.nugget * self.outputscale).sqrt()
