"""Inputs that NumPy would turn into wrong numbers."""

from datetime import timedelta

import numpy as np
import pytest

import elkit
from elkit._data.validation import numbers

MASKED = np.ma.masked_equal([3.0, 5, 4, 9, 2, 7, -9999], -9999)


@pytest.mark.parametrize("x", [[MASKED, MASKED], ([MASKED], [MASKED]), list(MASKED)])
def test_masks_survive_in_a_list(x):
    np.testing.assert_allclose(np.nanmean(numbers(x), axis=-1), 5)


@pytest.mark.parametrize(
    "x",
    [
        np.array([1, 2], "timedelta64[s]"),
        [np.timedelta64(1, "s"), None],
        [np.timedelta64(1, "ns"), None, np.timedelta64(3, "ns")],
        [timedelta(1), 2.0],
    ],
)
def test_durations_are_refused_with_a_cure(x):
    with pytest.raises(ValueError, match=r"holds durations\. Divide"):
        elkit.mean(x, nan_policy="omit")
