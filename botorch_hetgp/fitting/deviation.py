"""Whether the runs support a smooth deviation for each block, beside its offset."""

import math

from botorch_hetgp.fitting.components.base import State
from botorch_hetgp.fitting.noise_models.base import Earlier, NoiseModel
from botorch_hetgp.fitting.problem import Fit, Problem
from botorch_hetgp.fitting.terms import GivenTerm

#: The blocks, times the square of the most sites in one, may be this many. An evaluation then takes
#: about a second.
MOST_PAIRS = 2_000_000

# A fit is tried if it helps to move this share of the noise into a deviation, with its default
# lengthscales or with these times as long.
_MOVED, _REACHES = 1 / 3, (1.0, 0.3)

# The deviation is kept if it adds this to the log density. Chance does so about once in thirty.
_SUPPORTED = 2.0


def deviating_fit(
    noise_model: NoiseModel, problem: Problem, fit: Fit, state: State
) -> tuple[Fit, Problem] | None:
    """A fit with a deviation and its problem, if that beats this `fit` with offsets alone."""
    groups = problem.data.groups
    if groups is None or not 1 < len(groups.used) <= MOST_PAIRS / int(groups.sizes.max()) ** 2:
        return None
    noise, smooth = noise_model.noise_function(state, problem.family), problem.deviating(True)
    log_noise = noise.log_moments(problem.data.sites)[0]
    raw = {name: fit.optimum.raw[name] for name in problem.signal_names}
    before = float(problem.objective(GivenTerm(log_noise))(raw)[0])
    after = smooth.objective(GivenTerm(log_noise + math.log(1 - _MOVED) * noise_model.learns_noise))
    variance, reach = log_noise.median().view(1) + math.log(_MOVED), "deviation_reach"
    usual = smooth.start([reach])[reach]
    starts = [{"deviation_variance": variance, reach: usual + math.log(r)} for r in _REACHES]
    gains = [float(after(raw | start)[0]) - before for start in starts]
    if not max(gains) > 0:
        return None
    earlier = Earlier(fit.optimum.raw | starts[gains.index(max(gains))], state, noise)
    found = max(noise_model.fits(smooth, earlier, False), key=lambda each: each.optimum.value)
    return (found, smooth) if found.optimum.value > fit.optimum.value + _SUPPORTED else None
