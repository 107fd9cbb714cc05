"""Make Ax's best point that of `recommend`, among the arms that have been tried."""

import warnings
from typing import Any

from ax.adapter.registry import GeneratorRegistryBase, GeneratorSetup
from ax.adapter.torch import TorchAdapter
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch_base import TorchOptConfig
from ax.generators.utils import filter_constraints_and_fixed_features
from torch import Tensor

from botorch_hetgp.acquisition.reading import read_model
from botorch_hetgp.ax.arms import snap
from botorch_hetgp.ax.outcomes import read_outcomes
from botorch_hetgp.optim.recommendation import Recommendation, recommend


class RecommendingGenerator(BoTorchGenerator):
    """Ax's own best point ignores the risk, and has another rule for limits."""

    #: The last that `best_point` made.
    recommendation: Recommendation | None = None

    def best_point(
        self, search_space_digest: SearchSpaceDigest, torch_opt_config: TorchOptConfig
    ) -> Tensor | None:
        _, model, maximize, limits = read_outcomes(self.surrogate.model, torch_opt_config)
        arms = filter_constraints_and_fixed_features(
            read_model(model).kriging.listed_sites,
            search_space_digest.bounds,
            torch_opt_config.linear_constraints,
            torch_opt_config.fixed_features,
        )
        if not len(arms):
            return None
        # Ax calls this for every new trial, when it is normal that nothing is feasible yet.
        with warnings.catch_warnings(record=True):
            self.recommendation = recommend(
                model,
                arms.new_tensor(search_space_digest.bounds).mT,
                maximize=maximize,
                risk=self.acquisition_options["goal"]["risk"],
                limits=limits,
                candidates=arms,
            )
        return self.recommendation.X[0].cpu()


class RecommendingAdapter(TorchAdapter):
    """Ax drops a best point that rounding has parted from its arm, and takes the luckiest trial."""

    def model_best_point(self, *args: Any, **kwargs: Any) -> Any:
        if (found := super().model_best_point(*args, **kwargs)) is None:
            return None
        self.generator.recommendation.warn_if_infeasible()  # type: ignore[attr-defined]
        return snap(found[0], self._experiment), found[1]


class HetGPGenerators(GeneratorRegistryBase):
    """Ax's way to name an adapter with its generator."""

    RECOMMENDING = "HetGP"

    @property
    def GENERATOR_KEY_TO_GENERATOR_SETUP(self) -> dict[str, GeneratorSetup]:
        return {self.value: GeneratorSetup(RecommendingAdapter, RecommendingGenerator, [])}
