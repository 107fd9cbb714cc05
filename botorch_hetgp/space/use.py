"""Real use, in which some inputs cannot be held and others miss their settings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_hetgp.checks import as_number
from botorch_hetgp.modes import cached, outside_inference
from botorch_hetgp.space.prior import prior_settings
from botorch_hetgp.space.quadrature import quadrature_rule
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.uniform import sobol

#: Inputs by name or by number; and the standard deviations by which inputs miss their settings.
Uncontrolled: TypeAlias = Sequence[str | int] | str | None
Drift: TypeAlias = Mapping[Any, float] | None

# A rule over the uncontrolled inputs has so many nodes, or all their values up to the second count.
_NODES, _MOST_VALUES = 64, 256

# Gauss-Hermite's rule with so many nodes averages a peak half as wide as the drift within 1%.
_DRIFT_NODES = 11

# A product of rules may have this many nodes. Quasi-random ones take its place beyond.
_JOINT_NODES = 128


class Nodes(NamedTuple):
    """J `values` of the uncontrolled inputs and normal `scores` of the drifts, each `J x d`."""

    values: Tensor
    scores: Tensor
    weights: Tensor


def _as_drift(drift: Drift, region: Region) -> Tensor:
    if not isinstance(drift, Mapping | None):
        raise TypeError(f"drift is {drift!r}. Map inputs to their sds, as in {{'heat': 2.0}}.")
    sds = torch.zeros_like(region.width)
    for key, sd in (drift or {}).items():
        column = region.reader.index("drift", key)
        if region.kinds.is_choice(sds)[column]:
            raise ValueError(
                f"drift names {key!r}, but a level cannot be missed by a little. List it as "
                "uncontrolled, and give it a distribution."
            )
        sds[column] = as_number(f"The drift of {key!r}", sd, least=0)
    return sds


def _hermite(size: int, template: Tensor) -> tuple[Tensor, Tensor]:
    scores, weights = np.polynomial.hermite_e.hermegauss(size)
    return template.new_tensor(scores), template.new_tensor(weights / weights.sum())


class RealUse:
    """The law of the inputs in real use, given a setting: (D70).

    Attributes:
        region: In which the uncontrolled inputs follow their distributions.
        is_uncontrolled: A mask, `d`.
        drift: The sd by which each input misses its setting, `d`.
    """

    @outside_inference
    def __init__(self, region: Region, uncontrolled: Uncontrolled, drift: Drift) -> None:
        self.region, self.drift = region, _as_drift(drift, region)
        self._columns = region.reader.indices("uncontrolled", uncontrolled)
        self.is_uncontrolled = torch.zeros_like(self.drift).bool()
        self.is_uncontrolled[self._columns] = True
        if both := [region.reader.names[k] for k in self._columns if self.drift[k]]:
            raise ValueError(
                f"{both[0]!r} is uncontrolled, so it has no setting to drift from. Leave it out "
                "of drift."
            )
        for k in region.conditions.terms.keys() - self._columns:
            if parents := region.conditions.parents(k) & set(self._columns):
                own, parent = region.reader.names[k], region.reader.names[min(parents)]
                raise ValueError(
                    f"Whether {own!r} applies depends on {parent!r}, which is uncontrolled, so an "
                    "answer could not set it. Make it uncontrolled too, or drop its when."
                )

    @classmethod
    def of(cls, region: Region, uncontrolled: Uncontrolled, drift: Drift) -> "RealUse | None":
        """None if real use holds every input."""
        use = cls(region, uncontrolled, drift)
        return use if use.varies.any() else None

    @property
    def varies(self) -> Tensor:
        """Which inputs are uncontrolled or drift, `d`."""
        return self.is_uncontrolled | (self.drift > 0)

    def for_model(self, reader: Reader) -> "RealUse":
        """The same for a model that has its inputs in another order, if this one does."""
        space, names = self.region.reader.space, self.region.reader.names
        if space is None or reader.space is None or reader.names == names:
            return self
        drift = {name: sd for name, sd in zip(names, self.drift.tolist()) if sd}
        return RealUse(Region(space, reader), [names[k] for k in self._columns], drift)

    def describe(self) -> str:
        """What is averaged over, in words."""
        names, space = self.region.reader.names, self.region.reader.space
        parts = []
        for name in (names[k] for k in self._columns):
            is_even = space is None or space.inputs[name].distribution is None
            parts.append(f"{name}, {'evenly' if is_even else 'by its distribution'}")
        parts += [f"a drift of {sd:g} in {n}" for n, sd in zip(names, self.drift.tolist()) if sd]
        return "; and over ".join(parts)

    def _rule(self, columns: Sequence[int]) -> Nodes:
        marginal = self.region.marginal(columns)
        count = _MOST_VALUES if marginal.size <= _MOST_VALUES else _NODES
        count *= 1 + (len(columns) > 1 and marginal.size > count)
        values, weights = quadrature_rule(marginal, count)
        return Nodes(values, torch.zeros_like(values), weights)

    @cached
    def _uncontrolled(self) -> Nodes:
        return self._rule(self._columns)

    @property
    def is_independent(self) -> bool:
        """Whether each input varies by itself, as `along` takes it to."""
        conditions, varies = self.region.conditions, self.varies.tolist()
        linked = (j for k in conditions.terms for j in (k, *conditions.parents(k)))
        return not (self.region.marginal(self._columns).is_cut or any(varies[k] for k in linked))

    @cached
    def along(self) -> dict[int, Nodes]:
        """A rule for each input that varies, in which only its own column means anything."""
        scores, weights = _hermite(_DRIFT_NODES, self.drift)
        scores = scores.unsqueeze(-1).expand(-1, len(self.drift))
        drifting = Nodes(self.stand_in.expand_as(scores), scores, weights)
        columns = self.varies.nonzero().flatten().tolist()
        return {k: self._rule([k]) if k in self._columns else drifting for k in columns}

    @cached
    def joint(self) -> Nodes:
        """A rule for all inputs together."""
        (values, _, weights), drifting = self._uncontrolled, self.drift > 0
        if not (count := int(drifting.sum())):
            return self._uncontrolled
        size = min(_DRIFT_NODES, math.floor((_JOINT_NODES / len(values)) ** (1 / count)))
        if 2 * size > _DRIFT_NODES - 2:
            line, shares = _hermite(size, weights)
            every = np.indices([len(values), *[size] * count]).reshape(count + 1, -1)
            rows, places = every[0], every[1:].T
            normals, weights = line[places], weights[rows] * shares[places].prod(-1)
            scores = torch.zeros_like(values[rows])
            scores[:, drifting] = normals
            return Nodes(values[rows], scores, weights)
        unit = values[:1].repeat(_JOINT_NODES, 1).fill_(0.5)
        # Each input has every stratum's middle once, which a random place in it would spoil.
        ranks = sobol(_JOINT_NODES, int(self.varies.sum()), 0, unit).argsort(0).argsort(0)
        unit[:, self.varies] = (ranks + 0.5).to(unit) / _JOINT_NODES
        nodes = self._from_unit(unit)
        return nodes._replace(
            scores=nodes.scores / nodes.scores[:, drifting][:, 0].std(correction=0)
        )

    def _from_unit(self, unit: Tensor) -> Nodes:
        """Equally likely nodes, from `J x d` points of the unit cube."""
        marginal = self.region.marginal(self._columns)
        if marginal.is_cut:
            values, _, weights = self._uncontrolled
            shares = unit[:, self._columns[0]].contiguous()
            drawn = values[torch.searchsorted(weights.cumsum(0)[:-1], shares)]
        else:
            drawn = prior_settings(marginal, unit)
        return Nodes(drawn, torch.special.ndtri(unit), torch.full_like(unit[:, 0], 1 / len(unit)))

    def moved(self, X: Tensor, nodes: Nodes) -> Tensor:
        """What `... x d` settings become at each of J nodes, `... x J x d`.

        A logarithmic input must stay positive, so it is lognormal with the same mean and sd.
        """
        X, log = X.unsqueeze(-2), self.region.kinds.is_log(X) & (self.drift > 0)
        drifted = torch.addcmul(X, nodes.scores, self.drift)
        if self.region.kinds.log is not None:
            spread = (self.drift.where(log, 1.0) / X.where(log, 1.0)).square().log1p()
            drifted = (X * (nodes.scores * spread.sqrt() - spread / 2).exp()).where(log, drifted)
        return self.region.conditions(nodes.values.where(self.is_uncontrolled, drifted))

    @cached
    def stand_in(self) -> Tensor:
        """A setting with usual values of the uncontrolled inputs. An answer's tensor holds them."""
        return self._uncontrolled.values[self._uncontrolled.weights.argmax()]

    def reader_of_answers(self, reader: Reader) -> Reader:
        """One that leaves the uncontrolled inputs out of tables."""
        return replace(reader, stand_ins={k: float(self.stand_in[k]) for k in self._columns})

    def answers(self, region: Region) -> Region:
        """The settings of `region` without the uncontrolled inputs.

        Real use brings every value of those, so an answer must meet the rules at them all.
        """
        if not self._columns:
            return region
        if self.is_uncontrolled[region.bounds[0] < region.bounds[1]].all():
            raise ValueError(
                "Every input is uncontrolled or fixed, so there is nothing to choose. Leave one "
                "out of uncontrolled, or call predict for the average."
            )
        held = region.projected(self.reader_of_answers(region.reader))
        if not region.tied[self._columns].any():
            return held
        values = self._with_ends(self._uncontrolled.values)

        def breaks_a_rule(X: Tensor) -> Tensor:
            X = values.where(self.is_uncontrolled, X.unsqueeze(-2))
            return ~region.meets_rules(X).all(-1)

        if (left := held.without(breaks_a_rule, values[:0])) is None:
            raise ValueError(
                "No setting meets the rules at every value of the uncontrolled inputs, all of "
                "which real use would bring. Relax a rule, or narrow those inputs."
            )
        return left

    def _with_ends(self, values: Tensor) -> Tensor:
        """Nodes stop short of the ends of a range, where a rule is the most likely to break."""
        marginal, ends = self.region.marginal(self._columns), []
        for k in (k for k in self._columns if not self.region.kinds.is_choice(values)[k]):
            ends.append(self.stand_in.repeat(2, 1))
            ends[-1][:, k] = marginal.bounds[:, k]
        X = marginal.grid.snap(torch.cat([values, *ends]))
        return X[marginal.contains(X)]

    def runs_near(self, X: Tensor, region: Region, rng: np.random.Generator) -> Tensor:
        """For `m x d` answers, allowed runs that could teach of them: draws from real use."""
        drawn = self._from_unit(
            X.new_tensor(qmc.LatinHypercube(X.shape[1], rng=rng).random(len(X)))
        )
        own = Nodes(*(part.unsqueeze(1) for part in drawn))
        runs = region.repaired(self.moved(X, own).squeeze(-2))
        return runs.where(region.contains(runs).unsqueeze(-1), X)
