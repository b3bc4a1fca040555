"""Copies that threads share."""

from unittest.mock import patch

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sklearn_vecchia._backends import copies

PARTS = st.tuples(st.integers(0, 40), st.sampled_from([np.int32, np.int64, float]))


@given(
    st.lists(PARTS, min_size=1, max_size=4), st.sampled_from([(), (0,), (3,), (20,)])
)
def test_joining_in_chunks_is_concatenating(kinds, row_shape):
    rng = np.random.default_rng(0)
    parts = [rng.integers(99, size=(n, *row_shape)).astype(kind) for n, kind in kinds]
    with patch.object(copies, "_BYTES_PER_CHUNK", 64):
        assert_array_equal(copies.joined(parts), np.concatenate(parts), strict=True)
