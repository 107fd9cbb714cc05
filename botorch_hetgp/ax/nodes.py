"""The two phases of a study: a replicated initial design, then the model's proposals."""

from typing import Any

from ax.adapter.base import Adapter
from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.exceptions.core import UnsupportedError
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_hetgp.ax.arms import snap


def _criterion(strategy: GenerationStrategy) -> str | None:
    """The name of this package's criterion, if the strategy has one."""
    options = strategy._nodes[-1].generator_specs[0].generator_kwargs
    return (
        options["acquisition_options"]["goal"]["criterion"]
        if "acquisition_class" in options
        else None
    )


class BatchingStrategy(GenerationStrategy):
    """Ax asks a node for one trial at a time. This tells the node how many will be asked for."""

    trials_wanted = 1
    _fitted_to: Data | None = None

    @property
    def adapter(self) -> Adapter | None:
        """When optimising, it follows new data, or Ax's best point would ignore the last batch."""
        if self._experiment is not None and _criterion(self) == "optimize":
            data = self._experiment.lookup_data()
            if self._fitted_to is None or not data.full_df.equals(self._fitted_to.full_df):
                self._fitted_to = data
                self.fit(self._experiment)
        return super().adapter

    def gen(self, *args: Any, num_trials: int = 1, **kwargs: Any) -> list[list[GeneratorRun]]:
        self.trials_wanted = num_trials
        return super().gen(*args, num_trials=num_trials, **kwargs)  # type: ignore[misc]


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

    def _check_objective(self, experiment: Experiment) -> None:
        config, criterion = experiment.optimization_config, _criterion(self.generation_strategy)
        if config is None or criterion is None:
            return
        remedy = "criterion=None to use Ax's own acquisition functions on HetGP."
        if len(config.objective.metric_names) > 1:
            raise UnsupportedError(
                "The experiment has several objective metrics, but the criteria of botorch_hetgp "
                f"have one. Pass {remedy}"
            )
        if config.outcome_constraints and criterion != "optimize":
            raise UnsupportedError(
                f"The experiment has outcome constraints, which {criterion!r} would ignore. Pass "
                f"criterion='optimize', or {remedy}"
            )
        if any(len(each.metric_names) > 1 for each in config.outcome_constraints):
            raise UnsupportedError(
                "An outcome constraint adds up several metrics, but a limit is on one. Report the "
                f"sum as a metric of its own, or pass {remedy}"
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
        batch = _criterion(self.generation_strategy) is not None and n in (None, 1)
        if batch:
            wanted = getattr(self.generation_strategy, "trials_wanted", 1)
            kwargs["model_gen_options"] = {"optimizer_kwargs": {"runs": max(wanted, 1)}}
        run = super()._gen(experiment, *args, n=n, **kwargs)  # type: ignore[misc]
        arms = [snap(arm, experiment) for arm in run.arms]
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
