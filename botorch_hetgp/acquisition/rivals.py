"""Search a region for the settings that could turn out to be the final choice: its rivals."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.acquisition.utility import Survey, Utility
from botorch_hetgp.replicates import group_rows
from botorch_hetgp.space.region import FILLING, Region


def first_survey(utility: Utility, region: Region | None, rng: np.random.Generator) -> Survey:
    """Survey the sites in a region and then settings that fill it; without one, just the sites."""
    sites = utility.processes[0].listed_sites
    if region is None:
        return utility.survey(sites, len(sites))
    sites = region.reader.placed(sites)
    sites = sites[group_rows(sites)[0]]
    sites = sites[region.contains(sites)]
    filling = region.sample(FILLING, int(rng.integers(2**31)))
    return utility.survey(torch.cat([sites, filling]), len(sites))


def with_local_moves(
    utility: Utility,
    survey: Survey,
    region: Region,
    leaders: Callable[[Survey], Tensor],
    rounds: int,
    rng: np.random.Generator,
) -> Survey:
    """Add random settings near the rows that are `leaders`, which are chosen anew in each round."""
    others = survey.X[~survey.is_site]
    reach = others.new_tensor(np.geomspace(*utility.strides, utility.moves)).unsqueeze(-1)
    # A round mostly changes one level, so more choices need more rounds.
    rounds += int(region.kinds.is_choice(others).sum()) // 2
    for turns in torch.arange(rounds * len(reach), device=others.device).split(len(reach)):
        rows = utility.in_turn(leaders(survey), turns, rng)
        if not len(moved := region.around(survey.X[rows], reach, others, rng)):
            break
        survey = Survey(*map(torch.cat, zip(survey, utility.survey(moved))))
    return survey


def find_rivals(
    utility: Utility, survey: Survey, region: Region | None, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """`Utility.rivals`, among the surveyed settings and others of the region near the best."""
    if region is not None and region.pool is None:
        survey = with_local_moves(utility, survey, region, utility.leaders, utility.rounds, rng)
    return utility.rivals(survey, rng)
