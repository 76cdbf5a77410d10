import jax.numpy as jnp
import numpy as np
from scipy import special

from jspn.model.segments import Segments, Stretch
from tests.oracles import assert_close


def test_each_kind_of_stretch_reduces_as_scipy_does():
    rng = np.random.default_rng(0)
    lengths = np.concatenate([[2] * 3000, rng.integers(1, 99, 20), rng.integers(65, 128, 60), [300] * 20, [5]])
    segments, values = Segments.of(lengths), rng.normal(0, 30, lengths.sum())
    values[:2] = values[-400:] = -np.inf
    assert len({(each.owner is None, each.offsets is None) for each in segments.stretches}) == 3
    expected = [special.logsumexp(part) for part in np.split(values, np.cumsum(lengths)[:-1])]
    assert_close(segments.each(Stretch.logsumexp, jnp.asarray(values)), expected)
