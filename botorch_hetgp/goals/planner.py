"""Choose a goal's next runs. Campaigns and Ax both do it here."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from botorch_hetgp.goals.base import Goal
from botorch_hetgp.goals.fits import Fits
from botorch_hetgp.optim.batch import choose_batch
from botorch_hetgp.optim.horizons import horizon_from_plain
from botorch_hetgp.optim.lookahead import choose_run
from botorch_hetgp.optim.proposal import Proposal
from botorch_hetgp.optim.search import Search
from botorch_hetgp.optim.success import TO_TRY
from botorch_hetgp.space.region import Region


def propose(
    goal: Goal,
    fits: Fits,
    region: Region,
    pending: Tensor,
    q: int,
    seed: int,
    *,
    per_batch: Sequence[int] = (),
    held: Mapping[int, float] | None = None,
) -> Proposal | None:
    """One run by lookahead or several as a batch, where runs are likely to succeed.

    The runs share the inputs `per_batch`, and have the values `held` of other inputs. The result is
    None only if those values leave no setting.
    """
    region = fits.likely(region, TO_TRY)
    search = Search.of(goal.criterion(fits, region, seed), region, X_pending=pending, seed=seed)
    if held:
        x = (pending[-1] if len(pending) else search.samples[0]).clone()
        x[[*held]] = x.new_tensor([*held.values()])
        if (narrowed := search.holding(sorted(held), x)) is None:
            return None
        search = narrowed
    if q > 1:
        return choose_batch(search, q, per_batch=per_batch)
    return choose_run(search, horizon_from_plain(goal.options.horizon))
