"""The two phases of a study: a replicated initial design, then the model's proposals."""

import math
from typing import Any

from ax.core.arm import Arm
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.parameter import RangeParameter
from ax.exceptions.core import UnsupportedError
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_hetgp.space.grid import ROUNDING


class BatchingStrategy(GenerationStrategy):
    """Ax asks a node for one trial at a time. This tells the node how many will be asked for."""

    trials_wanted = 1

    def gen(self, *args: Any, num_trials: int = 1, **kwargs: Any) -> list[list[GeneratorRun]]:
        self.trials_wanted = num_trials
        return super().gen(*args, num_trials=num_trials, **kwargs)  # type: ignore[misc]


def _snap(arm: Arm, experiment: Experiment) -> Arm:
    """The existing arm that differs from `arm` only by the rounding of Ax's transforms, if any."""

    def same(name: str, value: Any, other: Any) -> bool:
        parameter = experiment.search_space.parameters.get(name)
        if not isinstance(parameter, RangeParameter) or other is None:
            return value == other
        width = 0 if parameter.log_scale else parameter.upper - parameter.lower
        return math.isclose(
            value, other, rel_tol=ROUNDING * parameter.log_scale, abs_tol=ROUNDING * width
        )

    for known in experiment.arms_by_signature.values():
        if all(
            same(name, value, known.parameters.get(name)) for name, value in arm.parameters.items()
        ):
            return known
    return arm


def _with_arms(run: GeneratorRun, arms: list[Arm], weights: list[float]) -> GeneratorRun:
    return GeneratorRun(
        arms=[arm.clone() for arm in arms],
        weights=weights,
        optimization_config=run.optimization_config,
        search_space=run.search_space,
        best_arm_predictions=run.best_arm_predictions,
        generator_key=run._generator_key,
        generator_kwargs=run._generator_kwargs,
        adapter_kwargs=run._adapter_kwargs,
        gen_metadata=run.gen_metadata,
        generator_state_after_gen=run._generator_state_after_gen,
    )


class HetGPNode(GenerationNode):
    """A phase whose replicates are new trials of the same arm.

    With `replicates`, it repeats each arm of its generator that many times. Otherwise its
    generator is the model.
    """

    replicates: int | None = None
    _queue: list[GeneratorRun]

    def __setattr__(self, name: str, value: Any) -> None:
        # Ax loads every saved strategy as its own base class, so the node restores the subclass.
        if name == "_generation_strategy" and type(value) is GenerationStrategy:
            value.__class__ = BatchingStrategy
        super().__setattr__(name, value)

    def gen(
        self, *, experiment: Experiment, skip_fit: bool = False, **kwargs: Any
    ) -> GeneratorRun | None:
        # Ax skips the fit for all but the first trial of one request.
        if not skip_fit:
            self._queue = []
            self._check_objective(experiment)
        return super().gen(experiment=experiment, skip_fit=skip_fit, **kwargs)

    @property
    def _has_own_criterion(self) -> bool:
        return (
            "acquisition_class"
            in self.generation_strategy._nodes[-1].generator_specs[0].generator_kwargs
        )

    def _check_objective(self, experiment: Experiment) -> None:
        config = experiment.optimization_config
        if config is None or not self._has_own_criterion:
            return
        if config.outcome_constraints or len(config.objective.metric_names) > 1:
            found = (
                "outcome constraints" if config.outcome_constraints else "several objective metrics"
            )
            raise UnsupportedError(
                f"The experiment has {found}, but the criteria of botorch_hetgp look at "
                "one metric alone. Pass criterion=None to use Ax's own acquisition functions on "
                "HetGP."
            )

    def _gen(
        self, experiment: Experiment, *args: Any, n: int | None = None, **kwargs: Any
    ) -> GeneratorRun:
        if self.replicates is not None:
            return self._repeat(kwargs.get("fixed_features")) or super()._gen(
                experiment, *args, n=n, **kwargs
            )  # type: ignore[misc]
        if self._queue:
            return self._queue.pop(0)
        batch = self._has_own_criterion and n in (None, 1)
        if batch:
            wanted = getattr(self.generation_strategy, "trials_wanted", 1)
            kwargs["model_gen_options"] = {"optimizer_kwargs": {"runs": max(wanted, 1)}}
        run = super()._gen(experiment, *args, n=n, **kwargs)  # type: ignore[misc]
        arms = [_snap(arm, experiment) for arm in run.arms]
        if not batch:
            return _with_arms(run, arms, run.weights)
        # Equal rows come back as one arm, whose weight counts them.
        first, *self._queue = (
            _with_arms(run, [arm], [1.0])
            for arm, count in zip(arms, run.weights)
            for _ in range(round(count))
        )
        return first

    def _repeat(self, fixed_features: Any) -> GeneratorRun | None:
        """The last run again, if its arms are owed a replicate."""
        own = [
            run
            for run in self.generation_strategy._generator_runs
            if run._generation_node_name == self.name
        ]
        if not own or len(own) % (self.replicates or 1) == 0:
            return None
        fixed = {} if fixed_features is None else fixed_features.parameters
        if any(
            arm.parameters.get(name) != value
            for arm in own[-1].arms
            for name, value in fixed.items()
        ):
            return None
        return _with_arms(own[-1], own[-1].arms, own[-1].weights)
