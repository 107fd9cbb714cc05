"""Beta-distance designs: their speed, their default shape, and the lengthscales they estimate."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from benchmarks.harness import Options, in_workers, isolated, mean_and_error, table, timed
from botorch_hetgp import initial_design
from botorch_hetgp.designs.beta import default_shape

PAPER_SHAPE = (2.5, 4.0)


def unit_design(n: int, d: int, seed: int, **options) -> np.ndarray:
    return initial_design(n, [[0] * d, [1] * d], replicates=1, seed=seed, **options).numpy()


def ks_distance(X: np.ndarray, shape: tuple[float, float]) -> float:
    return stats.kstest(pdist(X) / np.sqrt(X.shape[1]), stats.beta(*shape).cdf).statistic


def plain_lhsbeta(
    n: int, d: int, shape: tuple[float, float], iterations: int, seed: int
) -> np.ndarray:
    """The paper's algorithm 2, one move at a time."""
    rng, ticks = np.random.default_rng(seed), np.linspace(0, 1, 4001)
    cdf, pairs = stats.beta.cdf(ticks, *shape), n * (n - 1) // 2
    middles = (np.arange(pairs) + 0.5) / pairs

    def distance(X):
        return np.abs(np.interp(np.sort(pdist(X)) / np.sqrt(d), ticks, cdf) - middles).max()

    X = stats.qmc.LatinHypercube(d, rng=rng).random(n)
    best = distance(X)
    for _ in range(iterations):
        rows, column, trial = rng.choice(n, 2, replace=False), rng.integers(d), X.copy()
        trial[rows, column] = trial[rows[::-1], column]
        trial[rows] = (np.floor(trial[rows] * n) + rng.random((2, d))) / n
        if (value := distance(trial)) < best:
            X, best = trial, value
    return X


def speed(options: Options) -> str:
    rows = []
    for shape in (default_shape(6), PAPER_SHAPE):
        found = []
        for seed in options.seeds(2):
            ours, fast = timed(unit_design, 64, 6, seed, shape=shape)
            plain, slow = timed(plain_lhsbeta, 64, 6, shape, options.size(100_000, 10), seed)
            found.append([fast, ks_distance(ours, shape), slow, ks_distance(plain, shape)])
        rows.append(
            [f"Beta({shape[0]:.1f}, {shape[1]:.1f})", *(f"{v:.3g}" for v in np.mean(found, 0))]
        )
    return table(
        ["Shape", "Ours, s", "Its KS distance", "100,000 plain iterations, s", "Their KS distance"],
        rows,
    )


def quality(n: int, d: int, seed: int, options: dict) -> tuple[float, float, float]:
    """For draws of a GP with the kernel exp(-r²/θ), and θ from 0.1 to √d: the mean squared error
    of the log of its estimate; the mean log IMSPE; and the largest correlation of two columns."""
    X, rng = unit_design(n, d, seed, **options), np.random.default_rng(seed)
    thetas = np.geomspace(0.01, 10, 100) * np.sqrt(d)
    factors = np.linalg.cholesky(
        np.exp(-cdist(X, X, "sqeuclidean") / thetas[:, None, None]) + 1e-6 * np.eye(n)
    )
    inverses, half_log_dets = np.linalg.inv(factors), np.log(np.einsum("gii->gi", factors)).sum(1)
    to_tests, errors, variances = cdist(rng.random((500, d)), X, "sqeuclidean"), [], []
    for true in np.flatnonzero((thetas > 0.1) & (thetas < np.sqrt(d)))[::3]:
        draws = factors[true] @ rng.normal(size=(n, 40))
        profile = -n / 2 * np.log(np.square(inverses @ draws).sum(1)) - half_log_dets[:, None]
        errors.append(np.square(np.log(thetas[profile.argmax(0)] / thetas[true])).mean())
        variances.append(
            1 - np.square(np.exp(-to_tests / thetas[true]) @ inverses[true].T).sum(1).mean()
        )
    return np.mean(errors), np.log(variances).mean(), np.abs(np.corrcoef(X.T) - np.eye(d)).max()


def run(options: Options):
    def study(n, d, count, **design):
        return np.array(
            in_workers(
                quality, [(n, d, seed, design) for seed in options.seeds(count)], jobs=options.jobs
            )
        ).T

    yield "design-speed", isolated(speed, options)

    methods = ["lhsbeta", "betadist", "lhs", "maximin"]
    rows = [
        [
            d,
            2 ** (d + 1),
            *(mean_and_error(study(2 ** (d + 1), d, 30, method=m)[0]) for m in methods),
        ]
        for d in (2, 4)[: options.size(2, 1)]
    ]
    yield "lengthscales", table(["d", "n", *methods], rows)

    rows = []
    for d in range(1, options.size(11, 2)):
        cells = [
            study(8 * d, d, 4, shape=shape).mean(1) for shape in (default_shape(d), PAPER_SHAPE)
        ]
        rows.append(
            [
                d,
                "{:.1f}, {:.1f}".format(*default_shape(d)),
                *(f"{a:.2f} / {b:.2f}" for a, b in zip(*cells)),
            ]
        )
    yield (
        "shapes",
        table(
            ["d", "Default shape", "Lengthscale error", "Log IMSPE", "Largest column correlation"],
            rows,
        ),
    )
