"""Lookahead and batches, in the space that Ax's transforms give the model."""

from collections.abc import Callable
from typing import Any

import torch
from ax.adapter.transforms.one_hot import OH_PARAM_INFIX
from ax.core.data import MAP_KEY
from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import UnsupportedError
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.surrogate import Surrogate
from ax.generators.torch_base import TorchOptConfig
from torch import Tensor

from botorch_hetgp.acquisition.improvement import PlugInLogEI
from botorch_hetgp.ax.choices import space_of
from botorch_hetgp.ax.outcomes import read_outcomes
from botorch_hetgp.ax.setbacks import Setbacks
from botorch_hetgp.checks import as_seed
from botorch_hetgp.optim.goal import Goal
from botorch_hetgp.optim.search import Search
from botorch_hetgp.optim.success import TO_TRY
from botorch_hetgp.space.constraints import Constraint
from botorch_hetgp.space.region import Region

# One-hot columns are searched on this many points, one pass of the criterion.
_POOL_SIZE = 2048


class HetGPAcquisition(Acquisition):
    """Builds the criterion that its `options` name, and optimises it with exact replicates."""

    def __init__(
        self,
        surrogate: Surrogate,
        search_space_digest: SearchSpaceDigest,
        torch_opt_config: TorchOptConfig,
        **kwargs: Any,
    ) -> None:
        digest = search_space_digest
        if digest.task_features or digest.fidelity_features or digest.hierarchical_dependencies:
            raise UnsupportedError(
                "These criteria treat all parameters alike, so they cannot serve task, fidelity "
                "or dependent parameters. Use Ax's default generation strategy."
            )
        self._config = torch_opt_config
        super().__init__(surrogate, digest, torch_opt_config, **kwargs)

    def _instantiate_acquisition(self) -> None:
        self._goal = Goal(**self.options["goal"])
        outcomes = read_outcomes(self.surrogate.model, self._config, self._goal.risk)
        self._outcome, aims, limits, reference = outcomes
        self._bounds = self._config.objective_weights.new_tensor(self.search_space_digest.bounds).mT
        # With progressions, Ax gives the model the step as one more input. Only the last counts.
        last, fixed = self._bounds.clone(), self._config.fixed_features or {}
        steps = [
            k for k, name in enumerate(self.search_space_digest.feature_names) if name == MAP_KEY
        ]
        for k in steps:
            last[:, k] = fixed.get(k, last[1, k])
        self._space, seed = space_of(self.search_space_digest, last.tolist()), as_seed(None, last)
        self.acqf = self._criterion = self._goal.build(aims, self._space, limits, seed, reference)
        if steps and isinstance(self.acqf, PlugInLogEI):
            self.acqf.improve_on(self.acqf.kriging.listed_sites.clamp(*last))
        self._bounds = last
        self.models_used = [self.surrogate.model_name_by_metric]
        self.acq_function_sequence = None

    def optimize(
        self,
        n: int,
        search_space_digest: SearchSpaceDigest,
        inequality_constraints: list[Constraint] | None = None,
        equality_constraints: list[Constraint] | None = None,
        fixed_features: dict[int, float] | None = None,
        rounding_func: Callable[[Tensor], Tensor] | None = None,
        optimizer_options: dict[str, Any] | None = None,
        candidate_set: Tensor | None = None,
        sampling_strategy: Any = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The next runs, the criterion's value, and a weight of one for each run."""
        # Ax's own X_pending drops repeats, and so would forget pending replicates.
        pending = self._config.pending_observations
        X_pending = (
            self._bounds[:0]
            if pending is None
            else pending[self._outcome].view(-1, self._bounds.shape[1])
        )
        region = Region(
            self._space,
            self._criterion.reader,
            fixed_features=fixed_features,
            inequality_constraints=inequality_constraints,
            equality_constraints=equality_constraints,
        )
        # Strategies from snapshots of version 1 still give the model one-hot columns.
        one_hot = [
            k for k, name in enumerate(search_space_digest.feature_names) if OH_PARAM_INFIX in name
        ]
        if candidate_set is None and one_hot:
            pool = region.sample(_POOL_SIZE, as_seed(None, self._bounds)).clone()
            if rounding_func is not None:
                pool[:, one_hot] = rounding_func(pool)[:, one_hot]
            candidate_set = torch.cat(
                [self._criterion.kriging.listed_sites, X_pending, pool]
            ).unique(dim=0)
        q = (optimizer_options or {}).get("runs", n)
        if candidate_set is not None:
            region = region.restricted_to(candidate_set)
        region = Setbacks(**(optimizer_options or {}).get("setbacks", {})).narrowed(region, TO_TRY)
        proposal = self._goal.propose(Search.of(self._criterion, region, X_pending=X_pending), q)
        return proposal.X, proposal.value, proposal.X.new_ones(q)
