"""The knowledge gradient: what a run is worth to the final choice."""

import copy
from abc import abstractmethod
from typing import Any, Self

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model, in_use, read_use
from botorch_hetgp.acquisition.base import Criterion, LogGain
from botorch_hetgp.acquisition.decision_model import DecisionModel, fit_for_optimum
from botorch_hetgp.acquisition.exact_gain import ExactGain, MeanUtility
from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.acquisition.rivals import find_rivals, first_survey
from botorch_hetgp.acquisition.sampled_gain import SampledGain
from botorch_hetgp.acquisition.scalar_utility import ScalarUtility
from botorch_hetgp.checks import ArrayLike, as_flag, check_count
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.models.averaged import AveragedModel
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.use import Drift, Uncontrolled

# Responses are drawn for the planned runs, and drawn afresh after each so many. One fantasy for a
# whole plate would soon have its winner, and spend the rest of the plate on that.
_FANTASY_RUNS = 8

# So many fantasies are drawn at once, so that scoring seldom waits for the host.
_USUAL_FANTASIES = 8

# So many settings of a long list are scored for their promise, besides a sample of the rest.
_SHORTLIST = 128

# An average is learned at many values of the inputs, so a search tries so many for each rival.
_RUNS_PER_RIVAL = 3


class KnowledgeGradient(Criterion):
    """What a run is worth to a final choice by some `utility`, for one objective or for a front."""

    # Sites cost time in every later fit, and replicates teach the noise.
    replicate_tolerance = 0.1

    is_dear = True

    # One noisy run seldom changes the choice, so its own gain is nearly zero and a search would
    # stall. The gain per run is taken at the best of these numbers of runs.
    _RUNS: tuple[int, ...] = (1, 4, 16, 64)

    # Where the gain has no closed form, it is averaged over so many draws for each direction.
    _DRAWS = 32

    _gain: ExactGain | SampledGain

    # Whether it takes turns with filling the space, as the sketch of a front's does.
    _explores = False

    def __init__(
        self,
        model: Model,
        bounds: Bounds | Region,
        utility: Any,
        X_pending: Any,
        seed: int,
        guided: bool,
    ) -> None:
        super().__init__(model, X_pending)
        self._utility, self._guided = utility, as_flag("guided", guided)
        self._entropy = [check_count("seed", seed, 0), len(self.replicates.index)]
        self._fantasies = [self._fantasy(k) for k in range(_USUAL_FANTASIES)]
        self._choose_rivals(Region.of(bounds, self.reader))

    @abstractmethod
    def _fit_decision_models(self) -> list[DecisionModel]:
        """One for each objective."""

    @torch.no_grad()
    def _choose_rivals(self, region: Region) -> None:
        rng, self._region = np.random.default_rng(self._entropy), region
        use = self._utility.use
        answers = region if use is None else use.answers(region)
        survey = first_survey(self._utility, answers, rng)
        self._utility = utility = self._utility.within(answers, survey)
        shortlist = survey.X[:0]
        if use is None and region.is_long:  # Its leaders stand in for a long list.
            shortlist = survey.X[utility.leaders(survey, _SHORTLIST).unique()]
        self.rivals, self._choices = find_rivals(utility, survey, answers, rng)
        self.promising = torch.cat([self.rivals, shortlist])
        if use is not None and region.pool is None:
            self.promising = use.runs_near(self.rivals.repeat(_RUNS_PER_RIVAL, 1), region, rng)
        self._prepare_gain(rng)

    @torch.no_grad()
    def _prepare_gain(self, rng: np.random.Generator) -> None:
        utility, rivals, even = self._utility, self.rivals, None
        if self._explores:
            answers = utility.use.answers(self._region) if utility.use else self._region
            even = answers.some(len(rivals), self._entropy[0])
        runs = rivals.new_tensor(self._RUNS)
        if isinstance(utility, MeanUtility):
            self._gain = ExactGain(utility.objectives[0], rivals, runs, even)
        else:
            self._gain = SampledGain(utility, rivals, self._choices, runs, rng, self._DRAWS, even)

    def within(self, region: Region) -> Self:
        if region.same_as(self._region):
            return self
        narrowed = copy.copy(self)
        narrowed._choose_rivals(region)
        return narrowed

    @outside_inference
    def sketch(self) -> Self:
        """The criterion for the surrogate, which this fits. Pass it to `optimize_acqf` to search
        as our optimisers do."""
        # A model that has changed since is no longer the one that this criterion describes.
        model = self.model
        present = adapt_model(model.model if isinstance(model, AveragedModel) else model).kriging
        is_current = torch.equal(present.weights, self.kriging.measured.weights)
        decisions = self._fit_decision_models() if self._guided and is_current else []
        # One objective over separate faces is like a front: what is near says little of the rest.
        explores = len(self._utility.objectives) > 1 or self._region.has_faces
        models = [each.exploring for each in decisions]
        is_refitted = any(each.exploring is not each.reported for each in decisions)
        if not is_refitted and explores == self._explores:
            return self
        other = self._for_model(models[0]) if is_refitted else copy.copy(self)
        other._guided, other._explores, other._pending_cache = False, explores, None
        if is_refitted:
            other._utility = self._utility.of(*models)
            other._choose_rivals(self._region)
        else:
            other._prepare_gain(np.random.default_rng(self._entropy))
        return other

    def _fantasy(self, number: int) -> Tensor:
        shape = _FANTASY_RUNS * (number + 1), len(self._utility.processes)
        rng = np.random.default_rng([*self._entropy, 1 + number])
        return self.kriging.sites.new_tensor(rng.normal(size=shape))

    def _base_samples(self, count: int) -> Tensor:
        """The standard normals behind the fantasies of `count` planned runs, `GPs x count`."""
        number = count // _FANTASY_RUNS
        self._fantasies += [self._fantasy(k) for k in range(len(self._fantasies), number + 1)]
        return self._fantasies[number][:count].mT

    surprises = _base_samples  # The released name.

    def _fills(self, planned: int) -> bool:
        """Whether the run after so many `planned` ones is to fill the space, as half of all are."""
        made = len(self.replicates.index) + planned
        return self._explores and made % _FANTASY_RUNS < _FANTASY_RUNS // 2

    def locate(self, X: Tensor) -> Points:
        return self._gain.locate(X)

    def log_gain(self, plan: Plan | None) -> LogGain:
        planned = 0 if plan is None else len(plan.runs)
        if self._fills(planned):
            return self._gain.log_fall(plan, self._base_samples(planned))
        return self._gain.log_gain(plan, self._base_samples(planned))


def keeps_its_ranking(criterion: Criterion, planned: int) -> bool:
    """Whether a dear criterion ranks candidates nearly as it did with one planned run fewer."""
    if not isinstance(criterion, KnowledgeGradient):
        return criterion.is_dear and planned % _FANTASY_RUNS > 0
    fills = criterion._fills(planned) or criterion._fills(planned - 1)
    return criterion.is_dear and planned % _FANTASY_RUNS > 0 and not fills


class LogKG(KnowledgeGradient):
    """The log of the knowledge gradient: how much a run raises the mean of the final choice.

    It knows the noise at the candidate, and that replicates can settle what one run cannot: it is
    the largest gain per run from 1, 4, 16 or 64 runs there, in the units of Y. After Frazier and
    Powell, "Paradoxes in learning and the marginal value of information".

    The final choice is among the candidate and up to 100 `rivals`. Under `optimize_lookahead` or
    `optimize_batch`, those obey every restriction of the search. A pending run counts with a
    response drawn from the model, so that a batch prepares for several outcomes.

    Those two optimisers search on its `sketch`: the same criterion for the *surrogate*, a second
    fit that attends to the good settings. They report its values for the model itself.

    Under an `AtMost`, that sketch gives four runs in every eight to the largest fall in variance,
    or it would stay with the first good parts that it finds.

    With `risk`, `limits` or `target` it prepares for the choice of `recommend` with the same
    arguments, and the gain is averaged over 32 draws.

    Example:
        >>> proposal = optimize_batch(LogKG(model, bounds), bounds, q=8)

    Args:
        model: A model of the family, or any exact GP with one output.
        bounds: The `Space` or `2 x d` box in which the best setting is sought.
        maximize: False looks for the lowest mean.
        risk: How many standard deviations of one run count against the mean of a setting.
        limits: Tuples (model, low, high). The mean of each model's output must lie in that range,
            where None leaves an end open. Every run is taken to measure all the outputs.
        target: A value to hit, in place of `maximize` and `risk`. The gain is then in the expected
            squared miss of one run, so that of the settings that hit, the steady one wins.
        X_pending: `p x d` runs that are under way.
        seed: For the rivals and the drawn responses, which also change with the number of runs.
        guided: False searches on the model itself, and saves the surrogate's fit.
        uncontrolled: As for `recommend`, and so is `drift`. A run sets every input, for what it
            teaches of the best average.

    Attributes:
        rivals: The `k x d` settings that compete for the final choice.
    """

    def __init__(
        self,
        model: Model,
        bounds: Bounds | Region,
        maximize: bool = True,
        risk: float = 0.0,
        limits: Limits | None = None,
        *,
        target: float | None = None,
        X_pending: ArrayLike | None = None,
        seed: int = 0,
        guided: bool = True,
        uncontrolled: Uncontrolled = None,
        drift: Drift = None,
    ) -> None:
        model = in_use(model, read_use(model, bounds, uncontrolled, drift))
        spec = ObjectiveSpec(model, maximize, risk, target)
        utility = ScalarUtility(spec, limits)
        if utility.objectives[0].is_mean and not utility.limits:
            utility = MeanUtility(spec, None)
        super().__init__(model, bounds, utility, X_pending, seed, guided)

    def _fit_decision_models(self) -> list[DecisionModel]:
        return [fit_for_optimum(self.model, self._utility, self._region)]
