"""The posterior of the log of the noise variance."""

from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.models.posteriors import in_chunks, lazy_normal

# Lets a covariance of the log noise factorise where it is zero, as it is for constant noise.
_NUGGET = 1e-12


def log_noise_posterior(algebra: Algebra, X: Tensor) -> GPyTorchPosterior:
    """At `... x m x d` points. With a `response`, the noise of Y is uncertain through f too."""
    noise, kriging, response = algebra.noise, algebra.kriging, algebra.response

    def growth(points: Points) -> Tensor:
        return response.noise_growth(points.mean, points.variance, points.noise)

    def marginals(chunk: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = noise.log_moments(chunk)
        mean = mean + algebra.student_factor.log()
        if kriging.shared is not None:
            mean = mean + (kriging.noise(chunk) / noise(chunk)).log()
        if not response.transformed:
            return mean, variance
        points = kriging.at(chunk)
        added = growth(points).square() * points.variance
        noise_of_y = response.moments(points.mean, points.variance, points.noise).noise
        return mean + (noise_of_y / points.noise).log() - added / 2, variance + added

    def covariance(left: Tensor, right: Tensor) -> Tensor:
        own = noise.log_covariance(left, right)
        if not response.transformed:
            return own
        rows, columns = kriging.at(left), kriging.at(right)
        slopes = growth(rows).unsqueeze(-1) * growth(columns).unsqueeze(-2)
        return own + slopes * kriging.covariance(rows, columns)

    mean, variance = in_chunks(marginals, X, len(kriging.basis))
    return GPyTorchPosterior(lazy_normal(X, mean, variance, covariance, X.new_tensor(_NUGGET)))
