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

from botorch_hetgp.ax.choices import space_of
from botorch_hetgp.ax.fits import AxFits, read_goal
from botorch_hetgp.ax.trials import FailedTrials
from botorch_hetgp.checks import as_seed
from botorch_hetgp.goals.planner import propose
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
        if digest.task_features or digest.fidelity_features:
            raise UnsupportedError(
                "These criteria treat all parameters alike, so they cannot serve task or "
                "fidelity parameters. Use Ax's default generation strategy."
            )
        self._config = torch_opt_config
        super().__init__(surrogate, digest, torch_opt_config, **kwargs)

    def _instantiate_acquisition(self) -> None:
        digest, config, model = self.search_space_digest, self._config, self.surrogate.model
        self._goal = read_goal(self.options["goal"], config, digest.feature_names)
        self._reader = getattr(model, "models", [model])[int(self._goal.objective)].reader
        box, self._last = config.objective_weights.new_tensor(digest.bounds).mT.clone(), None
        # With progressions, Ax gives the model the step as one more input. Only the last counts.
        if MAP_KEY in digest.feature_names:
            step = digest.feature_names.index(MAP_KEY)
            box[:, step] = (config.fixed_features or {}).get(step, box[1, step])
            self._last = box
        self._space, self._seed = space_of(digest, box.tolist()), as_seed(None, box)
        # Ax's analyses evaluate this criterion, which is of the user's own model.
        region = Region(self._space, self._reader)
        fits = AxFits(model, region, FailedTrials(), self._last, believed=True)
        self.acqf = self._goal.criterion(fits, region, self._seed)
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
        options, goal, template = optimizer_options or {}, self._goal, self._reader.template
        # Ax's own X_pending drops repeats, and so would forget pending replicates.
        pending = template[:0]
        if (listed := self._config.pending_observations) is not None:
            pending = listed[int(goal.objective)].view(-1, template.shape[1])
        rules: dict[str, Any] = {"inequality_constraints": inequality_constraints}
        rules["equality_constraints"] = equality_constraints
        failures = FailedTrials(**options.get("failures", {}))
        whole = Region(self._space, self._reader, **rules)
        fits = AxFits(self.surrogate.model, whole, failures, self._last)
        region = Region(self._space, self._reader, fixed_features=fixed_features, **rules)
        # Strategies from snapshots of version 1 still give the model one-hot columns.
        names = search_space_digest.feature_names
        one_hot = [k for k, name in enumerate(names) if OH_PARAM_INFIX in name]
        if candidate_set is None and one_hot:
            pool = region.sample(_POOL_SIZE, self._seed).clone()
            if rounding_func is not None:
                pool[:, one_hot] = rounding_func(pool)[:, one_hot]
            sites = fits.model(goal.objective).algebra.kriging.listed_sites
            candidate_set = torch.cat([sites, pending, pool]).unique(dim=0)
        if candidate_set is not None:
            region = region.restricted_to(candidate_set)
        region, q = failures.without_abandoned(region), options.get("runs", n)
        proposal = propose(goal, fits, region, pending, q, self._seed)
        assert proposal is not None
        return proposal.X, proposal.value, proposal.X.new_ones(q)
