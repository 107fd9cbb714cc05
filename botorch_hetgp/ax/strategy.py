"""The generation strategy."""

from collections.abc import Mapping, Sequence
from typing import Any

from ax.adapter.registry import Generators, MBM_X_trans
from ax.adapter.transforms.choice_encode import ChoiceToNumericChoice
from ax.adapter.transforms.derelativize import Derelativize
from ax.adapter.transforms.one_hot import OneHot
from ax.adapter.transforms.standardize_y import StandardizeY
from ax.core.trial_status import TrialStatus
from ax.generation_strategy.center_generation_node import CenterGenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig

from botorch_hetgp.ax import storage
from botorch_hetgp.ax.acquisition import HetGPAcquisition
from botorch_hetgp.ax.choices import ChoiceToIndex
from botorch_hetgp.ax.generator import HetGPGenerators
from botorch_hetgp.ax.nodes import DESIGN, MODEL, BatchingStrategy, HetGPNode
from botorch_hetgp.checks import check_count
from botorch_hetgp.goals.base import goal_of, names_taking
from botorch_hetgp.goals.options import GoalOptions
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.optim.horizons import Horizon

storage.register()

_INPUT_TRANSFORMS = [
    ChoiceToIndex if each is ChoiceToNumericChoice else each
    for each in MBM_X_trans
    if each is not OneHot
]


def generation_strategy(
    criterion: str | None = "imspe",
    *,
    risk: float = 0.0,
    threshold: float | None = None,
    horizon: Horizon | None = None,
    initial_sites: int | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    uncontrolled: Sequence[str] | str | None = None,
    drift: Mapping[str, float] | None = None,
) -> GenerationStrategy:
    """A replicated Sobol' design, then `HetGP` with lookahead, or with batches for several trials.

    Example:
        >>> client.set_generation_strategy(generation_strategy("contour", threshold=0.5))

    Args:
        criterion: `"imspe"`, `"optimize"` for `LogKG`, `"contour"` for `ContourIMSPE`, or the
            papers' `"ei"` and `"csur"`. Only `"optimize"` takes outcome constraints, or
            several objectives, whose thresholds are the reference of `LogFrontKG`. None leaves the
            choice to Ax's own acquisition functions, with `HetGP` as the surrogate.
        risk: For `"optimize"`: how many standard deviations of one trial count against the mean.
        threshold: For `"contour"` and `"csur"`, its level in the units of the metric.
        horizon: As for `optimize_lookahead`. By default 0 for `"optimize"`, and else 3.
        initial_sites: The number of arms in the initial design, 8 by default. Attached trials
            count towards it.
        replicates: The number of trials of each of those arms: by default 2, but 1 for `"optimize"`
            with neither a risk nor `initial_sites`. With 1, `"optimize"` starts at the centre.
        seed: For the initial design.
        uncontrolled: For `"optimize"` and `"contour"`: parameters that real use cannot hold. Each
            is even over its range or its values, and its value in the best arm means nothing.
        drift: For the same two. Maps parameters, which may not be on a log scale, to the sds by
            which real use misses them.
    """
    given: dict[str, Any] = {
        "criterion": criterion,
        "threshold": threshold,
        "horizon": horizon,
        "risk": risk,
    }
    use = {"uncontrolled": uncontrolled, "drift": drift}
    given |= {name: value for name, value in use.items() if value}
    goal = goal_of(GoalOptions(**GoalOptions.checked(given)))
    if given.keys() & use and "uncontrolled" not in goal.takes:
        raise ValueError(
            f"criterion={criterion!r} would ignore uncontrolled and drift. Pass "
            f"{names_taking('uncontrolled')} with them."
        )
    if goal.options.risk and "risk" not in goal.takes:
        raise ValueError(
            f"criterion={criterion!r} would ignore risk. Pass {names_taking('risk')} with it."
        )
    sites = None if initial_sites is None else check_count("initial_sites", initial_sites, 2)
    first = goal.first_design(1, sites)  # The search space is not known yet.
    replicates = check_count(
        "replicates", first.replicates if replicates is None else replicates, 1
    )
    runs = first.sites * replicates
    seed = None if seed is None else check_count("seed", seed, 0)
    # Ax's default Winsorize and BilogY would distort the noise.
    options: dict[str, Any] = {
        "surrogate_spec": SurrogateSpec(
            model_configs=[ModelConfig(botorch_model_class=HetGP, name="HetGP")]
        ),
        "transforms": [*_INPUT_TRANSFORMS, Derelativize],
    }
    if criterion is None:
        # Ax's criteria expect standardised outcomes. Ours do not, so a threshold needs no change.
        options["transforms"].append(StandardizeY)
    else:
        stored = {name: getattr(goal.options, name) for name in given}
        if horizon is None:
            stored["horizon"] = goal.default_horizon
        # Otherwise Ax would hide which parameters depend on others.
        options["transform_configs"] = {"Cast": {"flatten_hss": False}}
        options |= {"acquisition_class": HetGPAcquisition, "acquisition_options": {"goal": stored}}

    design = HetGPNode(
        name=DESIGN,
        replicates=replicates,
        generator_specs=[
            GeneratorSpec(Generators.SOBOL, generator_kwargs={"seed": seed, "deduplicate": False})
        ],
        transition_criteria=[
            MinTrials(
                runs,
                MODEL,
                not_in_statuses=[TrialStatus.FAILED, TrialStatus.ABANDONED],
                use_all_trials_in_exp=True,
            ),
            MinTrials(
                max(runs // 2, replicates + 1),
                MODEL,
                only_in_statuses=[TrialStatus.COMPLETED, TrialStatus.EARLY_STOPPED],
                use_all_trials_in_exp=True,
                count_only_trials_with_data=True,
            ),
        ],
    )
    if "limits" in goal.takes:
        # The criterion seeks a feasible setting itself, so Ax need not look for one among the
        # trials.
        options["use_p_feasible"] = False
    spec = GeneratorSpec(HetGPGenerators.RECOMMENDING, generator_kwargs=options)
    model = HetGPNode(name=MODEL, generator_specs=[spec])
    nodes: list[Any] = [design, model]
    if first.central and replicates == 1:
        nodes.insert(0, CenterGenerationNode(DESIGN, use_existing_trials_for_initialization=True))
    return BatchingStrategy(nodes=nodes, name="botorch-hetgp")
