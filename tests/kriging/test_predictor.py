import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.kriging.trend import Trend
from tests.oracles import close, fitted, tensor


@given(
    st.lists(
        st.tuples(st.integers(0, 17), st.floats(-2, 2), st.floats(1e-6, 10)), min_size=1, max_size=8
    )
)
def test_updates_equal_a_new_factorisation(observations):
    kriging = fitted().algebra.kriging
    places = torch.cat([kriging.sites, tensor([[0.5, 0.5], [0.0, 1.0], [1.4, -0.3], [0.2, 0.9]])])
    for place, y, variance in observations:
        kriging = kriging.observe(places[place], tensor(y), tensor(variance))
    rebuilt = Kriging.build(
        kriging.kernel, kriging.outputscale, kriging.sites, kriging.means, kriging.site_variance
    )
    assert len(kriging.sites) == len({*range(14), *(place for place, _, _ in observations)})
    close(kriging.cholesky, rebuilt.cholesky, atol=1e-9)


def test_a_trend_with_a_basis_solves_the_equations_of_universal_kriging(device):
    known = fitted(device=device).algebra.kriging
    (X, y, noise), points = (known.sites, known.means, known.site_variance), 2 * known.sites[:4]
    kriging = Kriging.build(
        known.kernel, known.outputscale, X, y, noise, trend=Trend(None, lambda X: X)
    )

    def covariance(A, B):
        return known.prior_covariance(*map(known.kernel.coordinates, (A, B)))

    def with_basis(A):
        return torch.cat([covariance(A, X), torch.ones_like(A[:, :1]), A], 1)

    system = torch.block_diag(noise.diag(), X.new_zeros(3, 3))
    system[: len(X)] += with_basis(X)
    system[len(X) :, : len(X)] = system[: len(X), len(X) :].T
    weights, found = torch.linalg.solve(system, with_basis(points).T).T, kriging.at(points)
    close(found.mean, weights[:, : len(X)] @ y, atol=1e-6)
    expected = covariance(points, points) - weights @ with_basis(points).T
    close(kriging.joint_covariance(found), expected, atol=1e-6)
