"""What a campaign adds to the time of fitting and choosing."""

import tempfile
from pathlib import Path

from benchmarks.harness import Options, isolated, table, timed
from benchmarks.problems import synthetic
from botorch_hetgp import Campaign
from botorch_hetgp.campaign.decisions import batches
from botorch_hetgp.campaign.decisions.fits import CampaignFits
from botorch_hetgp.test_functions import Toy2D


def overhead(n: int, steps: int, device: str) -> list[str]:
    problem, spent = Toy2D(), []
    X, Y, *_ = synthetic(problem, n, (1, 5), 0)

    def clocked(function):
        def wrapper(*arguments, **keywords):
            result, seconds = timed(function, *arguments, **keywords)
            spent.append(seconds)
            return result

        return wrapper

    with tempfile.TemporaryDirectory() as folder:
        campaign = Campaign(Path(folder) / "study.db", problem.bounds.to(device), seed=0)
        campaign.tell(X, Y)
        campaign.model()
        # This process is the benchmark's own, so the classes can be instrumented in place.
        CampaignFits.model, batches.propose = map(clocked, (CampaignFits.model, batches.propose))
        _, total = timed(campaign.run, lambda x: problem(x.cpu()), len(X) + steps, progress=False)
    own = total - sum(spent)
    return [
        f"{1e3 * sum(spent) / steps:.0f}",
        f"{1e3 * own / steps:.1f}",
        f"{own / sum(spent):.1%}",
    ]


def run(options: Options):
    row = isolated(overhead, options.size(200, 15), options.size(30, 1), options.device)
    yield (
        "campaign",
        table(["Fitting and choosing, ms a run", "Everything else, ms", "Share"], [row]),
    )
