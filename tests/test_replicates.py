import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from botorch_hetgp.replicates import find_replicates
from tests.oracles import close, tensor


@given(
    arrays(
        float,
        st.tuples(st.integers(1, 40), st.integers(1, 4)),
        elements=st.sampled_from([-0.0, 0.0, 1.0, 1 + 2**-52]),
    )
)
def test_grouping_equals_a_dictionary_of_rows(X):
    y = np.random.default_rng(0).normal(size=len(X))
    groups = {}
    for row, value in zip(X, y):
        groups.setdefault(tuple(row), []).append(value)
    found = find_replicates(tensor(X), tensor(y))
    assert [tuple(site) for site in found.sites.tolist()] == list(groups)
    assert found.counts.tolist() == [len(v) for v in groups.values()]
    assert torch.equal(found.sites[found.index], tensor(X))
    close(found.means, [np.mean(v) for v in groups.values()], atol=1e-14)
    close(found.within_ss, [np.var(v) * len(v) for v in groups.values()], atol=1e-14)


def test_the_spread_survives_a_distant_origin(device):
    found = find_replicates(tensor([[0.0]] * 3, device), 1e12 + tensor([1.0, 2.0, 3.0], device))
    assert found.within_ss.tolist() == [2.0]
