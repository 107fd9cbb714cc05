"""The two phases of a study: a replicated initial design, then the model's proposals."""

from itertools import takewhile
from typing import Any

from ax.adapter.base import Adapter
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.parameter import RangeParameter
from ax.exceptions.core import UnsupportedError
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_hetgp.ax.arms import snap
from botorch_hetgp.ax.design import constrains_a_choice, design_arm
from botorch_hetgp.ax.private import has_a_sum, restore_subclass, runs_of_node, with_arms
from botorch_hetgp.ax.trials import FailedTrials, abandoned_arms, usable_data
from botorch_hetgp.goals.base import Goal, goal_named, names_taking

# The names of the two nodes, which saved snapshots hold.
DESIGN, MODEL = "ReplicatedSobol", "HetGP"


def _stored_goal(strategy: GenerationStrategy) -> dict[str, Any]:
    """The options of the strategy's goal. It has none if it uses Ax's own acquisition functions."""
    for node in strategy.nodes_by_name.values():
        if isinstance(node, HetGPNode):
            options = node.generator_specs[0].generator_kwargs.get("acquisition_options") or {}
            if "goal" in options:
                return options["goal"]
    return {}


def _goal(strategy: GenerationStrategy) -> type[Goal] | None:
    return goal_named(stored["criterion"]) if (stored := _stored_goal(strategy)) else None


def _check_use(experiment: Experiment, stored: dict[str, Any]) -> None:
    """Refuse parameters that real use cannot vary."""
    tunable, drifting = experiment.search_space.tunable_parameters, dict(stored.get("drift", ()))
    if unknown := [n for n in (*stored.get("uncontrolled", ()), *drifting) if n not in tunable]:
        raise ValueError(
            f"uncontrolled or drift names {unknown[0]!r}, which is not one of the tunable "
            f"parameters {list(tunable)}. Correct the name."
        )
    for name in drifting:
        if not isinstance(each := tunable[name], RangeParameter) or each.log_scale:
            raise UnsupportedError(
                f"drift names {name!r}, which Ax does not model in its own units. Make it a range "
                "on a linear scale, or use a Campaign."
            )


def _check_experiment(experiment: Experiment, goal: type[Goal]) -> None:
    """Refuse what the goal would ignore."""
    remedy = "criterion=None to use Ax's own acquisition functions on HetGP."
    if (config := experiment.optimization_config) is None:
        return
    summed = "An objective" if has_a_sum(config.objective) else None
    if any(len(each.metric_names) > 1 for each in config.outcome_constraints):
        summed = "An outcome constraint"
    if summed:
        raise UnsupportedError(
            f"{summed} adds up several metrics, but the criteria of botorch_hetgp take each from "
            f"one. Report the sum as a metric of its own, or pass {remedy}"
        )
    for option, what, given in [
        ("objectives", "several objectives", experiment.is_moo_problem),
        ("limits", "outcome constraints", config.outcome_constraints),
    ]:
        if given and option not in goal.takes:
            raise UnsupportedError(
                f"The experiment has {what}, which {goal.name!r} would ignore. Pass "
                f"criterion={names_taking(option)}, or {remedy}"
            )


class BatchingStrategy(GenerationStrategy):
    """Ax asks a node for one trial at a time. This tells the node how many will be asked for."""

    trials_wanted = 1
    _fitted_to: Data | None = None

    @property
    def adapter(self) -> Adapter | None:
        """For a recommendation it follows new data, or the best point would miss the last batch."""
        goal = _goal(self)
        if goal and goal.recommends and (experiment := self._experiment_if_any()):
            data = experiment.lookup_data()
            if self._fitted_to is None or not data.full_df.equals(self._fitted_to.full_df):
                self._fitted_to = data
                self.fit(experiment)
        return super().adapter

    def _experiment_if_any(self) -> Experiment | None:
        try:
            return self.experiment
        except ValueError:
            return None

    def gen(
        self, experiment: Experiment, *args: Any, num_trials: int = 1, **kwargs: Any
    ) -> list[list[GeneratorRun]]:
        if goal := _goal(self):
            _check_experiment(experiment, goal)
            _check_use(experiment, _stored_goal(self))
        self.trials_wanted = num_trials
        return super().gen(experiment, *args, num_trials=num_trials, **kwargs)  # type: ignore[misc]


class HetGPNode(GenerationNode):
    """A phase whose replicates are new trials of the same arm.

    With `replicates`, it repeats each arm of its generator that many times. Otherwise its
    generator is the model.
    """

    def __init__(self, *args: Any, replicates: int | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.replicates = replicates
        self._queue: list[GeneratorRun] = []

    def __setattr__(self, name: str, value: Any) -> None:
        restore_subclass(name, value, BatchingStrategy)
        super().__setattr__(name, value)

    def gen(
        self, *, experiment: Experiment, skip_fit: bool = False, **kwargs: Any
    ) -> GeneratorRun | None:
        # Ax skips the fit for all but the first trial of one request.
        if not skip_fit:
            self._queue = []
        design = self.generation_strategy.nodes_by_name.get(DESIGN)
        if (
            self.replicates is None
            and design
            and usable_data(experiment, kwargs.get("data")) is None
        ):
            return design.gen(experiment=experiment, skip_fit=skip_fit, **kwargs)
        return super().gen(experiment=experiment, skip_fit=skip_fit, **kwargs)

    def _fit(self, experiment: Experiment, data: Data | None = None, **kwargs: Any) -> None:
        if self.replicates is not None or (data := usable_data(experiment, data)) is not None:
            super()._fit(experiment, data, **kwargs)

    def _gen(
        self, experiment: Experiment, *args: Any, n: int | None = None, **kwargs: Any
    ) -> GeneratorRun:
        if self.replicates is not None:
            fixed = kwargs.get("fixed_features")
            if (repeat := self._repeat(experiment, fixed)) is not None:
                return repeat
            if constrains_a_choice(experiment.search_space):
                return self._own_design(experiment, fixed, n or 1)
            return super()._gen(experiment, *args, n=n, **kwargs)  # type: ignore[misc]
        if self._queue:
            return self._queue.pop(0)
        own = _goal(self.generation_strategy) is not None
        batch = own and n in (None, 1)
        if own:
            wanted = getattr(self.generation_strategy, "trials_wanted", 1) if batch else n
            adapter = self.generator_spec_to_gen_from.fitted_adapter
            search = {
                "runs": max(wanted or 1, 1),
                "failures": FailedTrials.plain(experiment, adapter),
            }
            kwargs["model_gen_options"] = {"optimizer_kwargs": search}
        run = super()._gen(experiment, *args, n=n, **kwargs)  # type: ignore[misc]
        arms = [snap(arm, experiment) for arm in run.arms]
        if not batch:
            return with_arms(run, arms, run.weights)
        # Equal rows come back as one arm, whose weight counts them.
        first, *self._queue = (
            with_arms(run, [arm], [1.0])
            for arm, count in zip(arms, run.weights)
            for _ in range(round(count))
        )
        return first

    def _own_design(self, experiment: Experiment, fixed_features: Any, count: int) -> GeneratorRun:
        spec, fixed = self.generator_specs[0], getattr(fixed_features, "parameters", {})
        made = sum(len(run.arms) for run in runs_of_node(self.generation_strategy, self.name))
        first, seed = made // (self.replicates or 1), spec.generator_kwargs.get("seed") or 0
        arms = [design_arm(experiment.search_space, first + k, fixed, seed) for k in range(count)]
        return GeneratorRun(arms, generator_key=spec.generator_key)

    def _repeat(self, experiment: Experiment, fixed_features: Any) -> GeneratorRun | None:
        """The last run again, if its arms are owed a replicate."""
        own = runs_of_node(self.generation_strategy, self.name)
        made = takewhile(lambda run: run.arm_signatures == own[-1].arm_signatures, reversed(own))
        if len(list(made)) % (self.replicates or 1) == 0:
            return None
        fixed, arms = {} if fixed_features is None else fixed_features.parameters, own[-1].arms
        unwanted = own[-1].arm_signatures & {arm.signature for arm in abandoned_arms(experiment)}
        if unwanted or any(arm.parameters.get(n) != v for arm in arms for n, v in fixed.items()):
            return None
        return with_arms(own[-1], arms, own[-1].weights)
