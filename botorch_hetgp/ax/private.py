"""Every use of Ax's private attributes, for what Ax 1.3 offers no other way.

`tests/test_ax.py` checks each assumption that is made here, and fails when Ax changes.
"""

from ax.adapter.base import Adapter
from ax.core.arm import Arm
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.objective import Objective
from ax.generation_strategy.generation_strategy import GenerationStrategy


def runs_of_node(strategy: GenerationStrategy, name: str) -> list[GeneratorRun]:
    """Those that a node has generated, also within the present request for several trials."""
    return [run for run in strategy._generator_runs if run._generation_node_name == name]


def experiment_of(adapter: Adapter) -> Experiment:
    """The one to which it was fitted."""
    return adapter._experiment


def has_a_sum(objective: Objective) -> bool:
    """Whether it, or any one of its several objectives, adds up metrics."""
    return any(len(terms) > 1 for terms in objective._parsed[1])


def with_arms(run: GeneratorRun, arms: list[Arm], weights: list[float]) -> GeneratorRun:
    """A run with other arms. It keeps the generator's name and state, by which Ax resumes it."""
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


def restore_subclass(attribute: str, value: object, subclass: type[GenerationStrategy]) -> None:
    """If a node's `attribute` is being set to a plain strategy, make that one of `subclass`.

    Ax loads and clones every strategy as its own base class, and consults no registry for it.
    """
    if attribute == "_generation_strategy" and type(value) is GenerationStrategy:
        value.__class__ = subclass
