import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from rbdo_kernels.random.philox import normal_pair, philox4x32
from rbdo_kernels.special.elementary import log_of_positive, small_sine_cosine

KEY = np.array([3, 4], np.uint32)


# The known-answer vectors of Philox4x32-10 that come with Random123 (Salmon et al., 2011).
@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_published_known_answers(counter, key, expected):
    assert [int(word) for word in philox4x32(counter, np.array(key, np.uint32))] == expected


def test_polynomials_match_numpy():
    x = np.concatenate([np.geomspace(2.0**-52, 0.99, 10**4), 1 - np.geomspace(2.0**-52, 0.3, 10**4)])
    np.testing.assert_allclose(log_of_positive(x), np.log(x), rtol=4e-15)
    angle = np.linspace(-np.pi / 4, np.pi / 4, 1001)
    np.testing.assert_allclose(small_sine_cosine(angle), [np.sin(angle), np.cos(angle)], atol=4e-16, rtol=0)


def test_normals_fill_both_tails():
    edges = np.array([-np.inf, -5, -4.5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 4.5, 5, np.inf])
    counts = np.zeros((2, len(edges) - 1))
    for chunk in range(20):
        for lane, normals in enumerate(normal_pair(KEY, chunk * 2**21 + jnp.arange(2**21), 0)):
            counts[lane] += np.histogram(normals, edges)[0]
    for observed in counts:
        assert stats.chisquare(observed, np.diff(stats.norm.cdf(edges)) * observed.sum()).pvalue > 1e-3


def test_components_samples_and_keys_are_independent():
    samples = jnp.arange(200_000)
    others = (KEY, samples + 1), (KEY, samples + 2**32), (KEY + 1, samples)
    components = *normal_pair(KEY, samples, 0), *normal_pair(KEY, samples, 1)
    columns = np.array([*components, *(normal_pair(*other, 0)[0] for other in others)])
    assert min(stats.kstest(column, "norm").pvalue for column in columns) > 1e-3
    for power in (1, 2):
        assert np.abs(np.corrcoef(columns**power) - np.eye(len(columns))).max() < 4 / np.sqrt(len(samples))
