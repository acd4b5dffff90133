"""The result for a - b."""

from typing import Any

import numpy as np

from elkit._arrays import Array
from elkit._results.asking import Subject
from elkit._results.two_samples import TwoSamples, joined


class Difference(TwoSamples):
    """See `Result`."""

    _name = "difference"

    def __init__(self, a: Any, b: Any, shape: tuple[int, ...]) -> None:
        super().__init__(a, b, shape)
        bits = np.stack([self._a.bits, self._b.bits], axis=1)
        self._bits = bits.max(axis=1, keepdims=True)
        self._units = np.exp2(bits - self._bits)
        self._centre = (self._a.centre * self._units[:, 0] - self._b.centre * self._units[:, 1])[
            :, None
        ]

    def _combine(self, a: Array, b: Array) -> Array:
        return a - b

    def _subject(self, rows: Array) -> Subject:
        return joined(self._a, self._b, rows, self._units[rows], is_ratio=False)
