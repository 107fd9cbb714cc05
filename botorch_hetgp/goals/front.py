"""The goal of finding the settings that trade several objectives off best."""

from dataclasses import replace
from functools import partial

import pandas as pd

from botorch_hetgp.acquisition.base import Criterion
from botorch_hetgp.acquisition.decision_model import DecisionModel, fit_for_front
from botorch_hetgp.acquisition.front_knowledge import LogFrontKG
from botorch_hetgp.acquisition.hypervolume import Reference
from botorch_hetgp.goals.answer import Answer, Curve, Figure
from botorch_hetgp.goals.base import Goal
from botorch_hetgp.goals.fits import Fits
from botorch_hetgp.goals.optimum import Optimum, caveat
from botorch_hetgp.optim.front import SIZE, best_front
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region
from botorch_hetgp.tables.frames import as_records


class Front(Optimum):
    """What is left is the share of the best hypervolume that the front may lack."""

    is_for_several, recommends = True, False
    left_is_share_of = "the hypervolume"

    @property
    def _reference(self) -> Reference:
        return [self.options.reference.get(name) for name in self.options.aims]

    def _decision_models(self, fits: Fits, *, exploring: bool) -> list[DecisionModel]:
        found = []
        for name, spec in self._specs(fits).items():
            fit = partial(
                fit_for_front, spec, self.options.reference.get(name), exploring=exploring
            )
            found.append(fits.decision_model(spec.model, (name, exploring), fit))
        return found

    def criterion(self, fits: Fits, region: Region, seed: int) -> Criterion:
        _, maximize, risk, target = zip(*self._specs(fits).values())
        models = [each.exploring for each in self._decision_models(fits, exploring=True)]
        arguments = maximize, self._reference, risk, self._limits(fits)
        return LogFrontKG(models, region, *arguments, target=target, seed=seed, guided=False)

    def front(self, fits: Fits, region: Region, size: int = SIZE) -> pd.DataFrame:
        """The front of the region, away from failures."""
        if len(self.options.aims) == 1:
            raise ValueError(
                f"The campaign has the one objective {self.objective!r}. Call recommend(), or add "
                "another with change(objectives=...)."
            )
        specs, decisions = self._specs(fits), self._decision_models(fits, exploring=False)
        region = self._trusted(fits, region)
        return best_front(specs, decisions, self._limits(fits), self._reference, region, size)

    def answer(self, fits: Fits, region: Region) -> Answer:
        table = self.front(fits, region)
        stage = {name: table.attrs[name] for name in ("hypervolume", "low", "high", "regret")}
        return Answer(
            f"No one setting is best in every way. The front lists {len(table)} that trade the "
            f"objectives off.{self.averaging(fits)}",
            f"With 90% probability, they lack at most {stage['regret']:.0%} of the best trade-off, "
            f"by hypervolume.{caveat(table.attrs['assumed'])}",
            "Go on if that share matters to you. Otherwise choose a setting from the front.",
            left=stage["regret"],
            figures={"reference": table.attrs["reference"], **stage, "front": as_records(table)},
            stage=stage,
            table=table,
        )

    def for_replay(self, fits: Fits, region: Region) -> Goal:
        """Hypervolumes can be compared only from one reference."""
        return Front(replace(self.options, reference=self.front(fits, region).attrs["reference"]))

    def curve(self, fits: Fits, stages: pd.DataFrame) -> Curve:
        bound = stages["hypervolume"] / (1 - stages["regret"].where(stages["regret"] < 1))
        return Curve("hypervolume", "hypervolume of the front", scale="from zero", bound=[*bound])

    def figures(self, fits: Fits, answer: Answer, bounds: Bounds) -> list[Figure]:
        from botorch_hetgp.plots import plot_front

        caption = "Each point is a setting. A larger one is more likely to be on the front."
        return [Figure(caption, partial(plot_front, answer.table), section="The front")]
