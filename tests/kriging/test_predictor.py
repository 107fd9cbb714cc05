import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_hetgp.kriging.predictor import Kriging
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
