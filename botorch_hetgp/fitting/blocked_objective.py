"""The likelihood of runs in blocks, with its gradient: (D54) and (D55)."""

from torch import Tensor

from botorch_hetgp.fitting.components.base import pull_back, recording
from botorch_hetgp.fitting.components.mean import Detrended
from botorch_hetgp.fitting.components.shared import SharedInBlocks, block_law
from botorch_hetgp.fitting.factorization import Factorization
from botorch_hetgp.fitting.hyperparameters import Raw
from botorch_hetgp.fitting.objective import Objective
from botorch_hetgp.kriging.blocked import Collapsed, Sums
from botorch_hetgp.kriging.noise import floored
from botorch_hetgp.kriging.predictor import JITTER


class BlockedObjective(Objective):
    """The site means have a dense covariance. Autograd carries its gradient to the groups."""

    def _likelihood(
        self, raw: Raw, K: Tensor, detrended: Detrended, log_noise: Tensor
    ) -> tuple[Tensor, Raw, Tensor, Tensor, Tensor]:
        data, shared = self._data, self._shared
        assert data.groups is not None and isinstance(shared, SharedInBlocks)
        own = {each.name: raw[each.name] for each in shared.declared}
        with recording(own | {"log_noise": log_noise}) as leaves:
            h = floored(leaves["log_noise"], self._log_floor.clone())
            law = block_law(data.frame | shared.values(leaves), shared.deviates)
            sums = Sums.of(data.groups.over(h.exp()), law, data.sites, data.means)
            of_runs = data.counts.dot(h)
        shift, V, misfit, log_det = Collapsed.of(sums)
        K.diagonal().mul_(1 + JITTER)  # The rest of K is still needed for its gradient.
        means, basis = detrended.means + shift, detrended.basis
        factorization = Factorization(K + V, means, basis, self._restricted)
        lost, weights = self._restricted * basis.shape[1], factorization.weights
        log_det = log_det + of_runs.detach() + factorization.log_det
        value, _, _ = self._tails.density(
            raw, misfit + factorization.misfit, log_det, self._size - lost
        )

        by_K, drawn = factorization.covariance_gradient(weights), V @ weights
        through = by_K @ V
        by_information = (V @ through).neg_().sub_(V, alpha=0.5).addr_(drawn - shift / 2, shift)
        gradients = pull_back(
            leaves,
            (sums.information, by_information),
            (sums.pull, shift - drawn),
            *((each, -0.5) for each in (sums.squares, sums.precision.bend, of_runs)),
        )
        by_scale = ((factorization.misfit - (len(V) - lost)) / 2 - through.trace()).view(1)
        by_log_noise = gradients.pop("log_noise")
        return value, gradients | detrended.backward(weights), by_log_noise, by_K, by_scale
