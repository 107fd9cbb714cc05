"""Give Ax's unordered choices to the model as `Choice` inputs, and not as one-hot columns."""

from dataclasses import replace
from typing import Any

from ax.adapter.transforms.choice_encode import ChoiceToNumericChoice
from ax.core.parameter import ChoiceParameter, Parameter
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.surrogate import submodel_input_constructor
from botorch.models.model import Model

from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.space.inputs import Choice, Input, Ordered, Real
from botorch_hetgp.space.named import Space

#: Follows the name of such a feature, which Ax's analyses would otherwise try to slice along.
CHOICE_SUFFIX = " (choice)"


class ChoiceToIndex(ChoiceToNumericChoice):
    """Ax's transform from levels to indices, applied to unordered numbers too."""

    def _should_encode(self, p: Parameter) -> bool:
        unordered = isinstance(p, ChoiceParameter) and not (p.is_ordered or p.is_task)
        return unordered or super()._should_encode(p)


def space_of(digest: SearchSpaceDigest, box: list[list[float]] | None = None) -> Space:
    """Ax's transformed search space, without its constraints.

    With a `box` for the other inputs, those that take listed numbers are `Ordered`.
    """
    inputs: dict[str, Input] = {}
    dependents, names = digest.hierarchical_dependencies or {}, digest.feature_names
    ends = digest.bounds if box is None else zip(*box)
    for k, (name, (low, high)) in enumerate(zip(digest.feature_names, ends)):
        if k in digest.categorical_features:
            inputs[name] = Choice(range(int(high) + 1))
        elif (box is not None or k in dependents) and k in digest.discrete_choices:
            inputs[name] = Ordered(digest.discrete_choices[k])
        else:
            inputs[name] = Real(low, high)
    for parent, by_value in dependents.items():
        for child in {k for children in by_value.values() for k in children}:
            values = [value for value, children in by_value.items() if child in children]
            inputs[names[child]] = replace(inputs[names[child]], when={names[parent]: values})
    return Space(inputs)


@submodel_input_constructor.register(ReplicatedModel)
def _model_arguments(
    botorch_model_class: type[Model], *, search_space_digest: SearchSpaceDigest, **kwargs: Any
) -> dict[str, Any]:
    """Those that Ax would pass, with a `Space` in place of its list of categorical features."""
    arguments = submodel_input_constructor.dispatch(Model)(
        botorch_model_class,
        search_space_digest=replace(
            search_space_digest, categorical_features=[], hierarchical_dependencies=None
        ),
        **kwargs,
    )
    if search_space_digest.categorical_features or search_space_digest.hierarchical_dependencies:
        arguments["bounds"] = space_of(search_space_digest)
    return arguments
