"""What every goal provides, and how one is found by its name."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import partial
from typing import ClassVar, NamedTuple

import pandas as pd
from botorch.models.model import Model

from botorch_hetgp.acquisition.adapter import in_use
from botorch_hetgp.acquisition.base import Criterion
from botorch_hetgp.acquisition.hypervolume import check_objective_count
from botorch_hetgp.checks import as_choice
from botorch_hetgp.goals.answer import Answer, Curve, Figure
from botorch_hetgp.goals.fits import Fits
from botorch_hetgp.goals.options import GoalOptions
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.use import RealUse

#: Shares of a region are taken over this many settings, to within about half a per cent.
SETTINGS = 2048

# By name, and by whether it is for several objectives.
_GOALS: dict[tuple[str, bool], type["Goal"]] = {}


class FirstDesign(NamedTuple):
    """The runs that are made before any model. The last three are as for `design_sites`."""

    sites: int
    replicates: int = 2
    method: str = "lhsbeta"
    central: bool = False
    weighted: bool = False


class Goal(ABC):
    """What a study is after. A subclass needs a `name`, and the three abstract methods.

    Attributes:
        options: The study's.
        objective: The name of the first objective.
    """

    #: What users pass as `criterion`, and what files store.
    name: ClassVar[str]

    #: Which of "maximize", "objectives", "risk", "limits", "threshold", "observed" and
    #: "uncontrolled" steer it. The last stands for `drift` too.
    takes: ClassVar[Collection[str]] = ()

    #: Whether it is the form that its name takes when there are several objectives.
    is_for_several: ClassVar[bool] = False

    #: Whether its answers have a `recommendation`, which is then Ax's best point.
    recommends: ClassVar[bool] = False

    #: Whether it seeks a setting or a contour, but cannot do so for an average over real use.
    is_pointwise: ClassVar[bool] = False

    #: What an answer's `left` is a share of. None if it is in the units of the objective.
    left_is_share_of: ClassVar[str | None] = None

    #: Most criteria need a short lookahead to see the worth of a replicate.
    default_horizon: ClassVar[int] = 3

    def __init_subclass__(cls) -> None:
        _GOALS[cls.name, cls.is_for_several] = cls

    def __init__(self, options: GoalOptions) -> None:
        self.options, self.objective = options, next(iter(options.aims))

    @abstractmethod
    def describe(self) -> str:
        """The goal, in a sentence."""

    @abstractmethod
    def criterion(self, fits: Fits, region: Region, seed: int) -> Criterion:
        """The criterion by which runs are chosen in `region`."""

    @abstractmethod
    def answer(self, fits: Fits, region: Region) -> Answer:
        """What the runs so far say of `region`."""

    def use(self, fits: Fits) -> RealUse | None:
        """The real use over which its answer is an average, if any."""
        if not (self.options.uncontrolled or self.options.drift):
            return None
        reader = fits.model(self.objective).reader
        return fits.once(RealUse, lambda: self.options.use_in(Region.of(fits.averaged, reader)))

    def model_in_use(self, fits: Fits, output: str) -> Model:
        """The fit of an output, averaged over any real use."""
        return fits.once((RealUse, output), lambda: in_use(fits.model(output), self.use(fits)))

    def answers(self, fits: Fits, region: Region) -> Region:
        """The settings of `region` that an answer may name, without any uncontrolled inputs."""
        use = self.use(fits)
        return region if use is None else fits.once((RealUse, region), lambda: use.answers(region))

    def averaging(self, fits: Fits) -> str:
        """A further sentence for its answer, if that is an average."""
        use = self.use(fits)
        return "" if use is None else f" That is on average over {use.describe()}."

    def first_design(self, d: int, sites: int | None) -> FirstDesign:
        """For d inputs, and with so many `sites` if the user has chosen that."""
        return FirstDesign(sites or 4 * d + 4)

    @property
    def outputs(self) -> list[str]:
        """Those on which its choice of runs depends."""
        objectives = self.options.aims if "objectives" in self.takes else [self.objective]
        return [*objectives, *(self.options.limits if "limits" in self.takes else ())]

    @property
    def together(self) -> list[str]:
        """The outputs that it fits in one `MultiHetGP`, and not each by itself."""
        return []

    def wave(self, d: int, runs: int) -> int:
        """How many runs `Campaign.run` chooses at once at least, for d inputs after so many."""
        return 1

    def check(self) -> None:
        """Refuse options that contradict each other."""
        options, aims = self.options, self.options.aims
        check_objective_count(len(aims), least=1)
        if options.risk and len(options.targets) == len(aims):
            raise ValueError(
                "A target counts the noise already, so risk has no effect. Leave it out."
            )
        if (options.uncontrolled or options.drift) and self.is_pointwise:
            raise ValueError(
                f"criterion={self.name!r} would ignore uncontrolled and drift. Pass "
                f"{names_taking('uncontrolled')} with them."
            )
        if unknown := [name for name in options.reference if name not in aims or len(aims) == 1]:
            raise ValueError(
                f"reference names {unknown[0]!r}, which is not one of several objectives. Correct "
                "the name, or leave it out."
            )

    def warn_of_optimum(self) -> None:  # noqa: B027
        """Warn if a user who asks for the best setting could mistake it for this goal's answer."""

    def for_replay(self, fits: Fits, region: Region) -> "Goal":
        """The goal by which earlier stages can be compared with the present `fits`."""
        return self

    def curve(self, fits: Fits, stages: pd.DataFrame) -> Curve:
        """How to draw a replay. By default it is the first entry of each answer's `stage`."""
        return Curve(stages.columns[2], f"{stages.columns[2]}, for {{}}")

    def figures(self, fits: Fits, answer: Answer, bounds: Bounds) -> list[Figure]:
        """The figures of a report, which by default show the predictions."""
        from botorch_hetgp.plots import plot_fit  # Matplotlib is slow to import.

        draw = partial(plot_fit, fits.model(self.objective), bounds, y_name=self.objective)
        return [Figure(f"The predictions of {self.objective}.", draw)]


def names_taking(option: str) -> str:
    """For a remedy, the names of the goals that an option steers."""
    names = dict.fromkeys(goal.name for goal in _GOALS.values() if option in goal.takes)
    return " or ".join(map(repr, names))


def goal_named(name: str, several: bool = False) -> type[Goal]:
    """The class of a goal, for one objective or for `several`."""
    name = as_choice("criterion", name, dict.fromkeys(known for known, _ in _GOALS))
    return _GOALS.get((name, several)) or _GOALS[name, False]


def goal_of(options: GoalOptions) -> Goal:
    """The goal that the options name."""
    goal = goal_named(options.criterion, len(options.aims) > 1)
    if ("threshold" in goal.takes) != (options.threshold is not None):
        raise ValueError(
            f"criterion is {goal.name!r} and threshold is {options.threshold}. "
            f"Pass a threshold with {names_taking('threshold')}, and only then."
        )
    return goal(options)
