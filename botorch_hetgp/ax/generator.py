"""The adapter and the generator of the model's node."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from ax.adapter.registry import GeneratorRegistryBase, GeneratorSetup
from ax.adapter.torch import TorchAdapter
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.acquisition import determine_optimizer
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch_base import TorchGenResults, TorchOptConfig
from ax.generators.utils import filter_constraints_and_fixed_features, mk_discrete_choices
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_hetgp.analysis.sensitivity import sensitivity
from botorch_hetgp.ax.arms import snap
from botorch_hetgp.ax.choices import CHOICE_SUFFIX, space_of
from botorch_hetgp.ax.fits import AxFits, read_goal
from botorch_hetgp.ax.private import experiment_of
from botorch_hetgp.ax.trials import FailedTrials
from botorch_hetgp.optim.recommendation import Recommendation
from botorch_hetgp.replicates import find_equal
from botorch_hetgp.space.region import Region


class RecommendingGenerator(BoTorchGenerator):
    """Ax's generator, with the criterion's own options, best point and importances."""

    #: The last that `best_point` made.
    recommendation: Recommendation | None = None

    #: Those of the experiment, as `best_point` should respect them.
    failures = FailedTrials()

    @property
    def search_space_digest(self) -> SearchSpaceDigest:
        """Ax's analyses try to slice along any feature that has a parameter's own name."""
        digest = super().search_space_digest
        names = [
            name + CHOICE_SUFFIX * (k in digest.categorical_features)
            for k, name in enumerate(digest.feature_names)
        ]
        return replace(digest, feature_names=names)

    def gen(
        self, n: int, search_space_digest: SearchSpaceDigest, torch_opt_config: TorchOptConfig
    ) -> TorchGenResults:
        """BoTorch's alternating optimiser would start between the levels, where nothing exists."""
        digest, config = search_space_digest, torch_opt_config
        if digest.categorical_features and "goal" not in self.acquisition_options:
            choices = mk_discrete_choices(digest, config.fixed_features)
            if determine_optimizer(digest, None, choices) == "optimize_acqf_mixed_alternating":
                options: Any = dict(config.model_gen_options)
                search = options.get("optimizer_kwargs", {})
                start = {"initialization_strategy": "random"} | search.get("options", {})
                options["optimizer_kwargs"] = search | {"options": start}
                config = replace(config, model_gen_options=options)
        return super().gen(n, digest, config)

    def evaluate_acquisition_function(  # type: ignore[override]
        self, X: Tensor, *, acq_options: dict[str, Any] | None = None, **kwargs: Any
    ) -> Tensor:
        options = self.acquisition_options | (acq_options or {})
        return super().evaluate_acquisition_function(X, acq_options=options, **kwargs)

    def feature_importances(self) -> np.ndarray:
        """Each input's share of the total Sobol' indices of the mean, `outputs x 1 x d`."""
        whole, digest = self.surrogate.model, self.search_space_digest
        models: Any = getattr(whole, "models", [whole])
        totals = torch.stack([sensitivity(model, space_of(digest)).mean.total for model in models])
        # A flat mean has no indices, and then no input matters more than another.
        totals = totals + torch.finfo(totals.dtype).tiny
        return (totals / totals.sum(-1, keepdim=True)).unsqueeze(1).cpu().numpy()

    def cross_validate(  # type: ignore[override]
        self, datasets: Sequence[SupervisedDataset], X_test: Tensor, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        """A fold with one arm is too small for a model, so it predicts that arm's mean."""
        if all(len(each.X.unique(dim=0)) > 1 for each in datasets):
            return super().cross_validate(datasets, X_test, **kwargs)
        means = torch.cat([each.Y.mean(0) for each in datasets]).expand(len(X_test), -1)
        spread = torch.cat([each.Y.var(0) for each in self.surrogate.training_data])
        return means.cpu(), spread.expand_as(means).diag_embed().cpu()

    def best_point(
        self, search_space_digest: SearchSpaceDigest, torch_opt_config: TorchOptConfig
    ) -> Tensor | None:
        """The arm that the goal recommends. Ax's own ignores a risk, and differs on limits."""
        digest = search_space_digest
        config = torch_opt_config
        stored = self.acquisition_options.get("goal")
        if (
            stored is None
            or not (goal := read_goal(stored, config, digest.feature_names)).recommends
        ):
            return super().best_point(digest, config)
        whole = self.surrogate.model
        model = getattr(whole, "models", [whole])[int(goal.objective)]
        arms = filter_constraints_and_fixed_features(
            model.algebra.kriging.listed_sites,
            digest.bounds,
            config.linear_constraints,
            config.fixed_features,
        )
        if not len(arms):
            return None
        space = space_of(digest, np.transpose(digest.bounds).tolist())
        bounds = space if goal.options.uncontrolled else arms.new_tensor(digest.bounds).mT
        region = Region(bounds, model.reader, candidates=arms)
        self.recommendation = goal.answer(
            AxFits(whole, region, self.failures), region
        ).recommendation
        if (best := self.recommendation) is None or best.reader is None:
            return None
        return arms[find_equal(best.X[0], best.reader.placed(arms))[1]].cpu()


class RecommendingAdapter(TorchAdapter):
    """Ax drops a best point that rounding has parted from its arm, and takes the luckiest trial."""

    def model_best_point(self, *args: Any, **kwargs: Any) -> Any:
        if isinstance(self.generator, RecommendingGenerator):
            self.generator.failures = FailedTrials(**FailedTrials.plain(experiment_of(self), self))
        if (found := super().model_best_point(*args, **kwargs)) is None:
            return None
        if recommendation := getattr(self.generator, "recommendation", None):
            recommendation.warn_if_infeasible()
        return snap(found[0], experiment_of(self)), found[1]


class HetGPGenerators(GeneratorRegistryBase):
    """Ax's way to name an adapter with its generator."""

    RECOMMENDING = "HetGP"

    @property
    def GENERATOR_KEY_TO_GENERATOR_SETUP(self) -> dict[str, GeneratorSetup]:
        return {self.value: GeneratorSetup(RecommendingAdapter, RecommendingGenerator, [])}
