"""A regression's design, restated in a basis whose columns are orthonormal.

A column of years is nearly a multiple of the intercept. In this basis the solver never sees that.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from elkit._arrays import Array
from elkit._data.preparation import Prepared

_DEPENDENT = 1e-11  # the share of a column's length that the columns before it must leave over
_CURE = "Drop a column, such as one level of a category that stands beside an intercept."


def orthonormal(prepared: Prepared, labels: tuple[str, ...]) -> tuple[Prepared, Array]:
    """The batch with the design X @ basis, and that basis, which all its samples share."""
    table, found = prepared.table, prepared.faults
    assert table is not None
    assert table.covariates is not None
    size = len(labels)
    found.flag(
        "too_few",
        prepared.n <= size,
        lambda row: (
            f"X has {size} columns but only {prepared.n[row]} rows. A regression needs more rows "
            "than coefficients."
        ),
    )
    if not found.usable.any():
        return prepared, np.eye(size)
    sound = np.unique(prepared.rows[found.usable])
    counts = table.counts[sound]
    rows = table.covariates[sound] * np.sqrt(counts / counts.sum())[..., None]
    factor = np.zeros((size, size))
    upper = np.linalg.qr(rows.reshape(-1, size), mode="r")
    factor[: len(upper)] = upper
    for j in np.flatnonzero(np.abs(np.diag(factor)) <= _DEPENDENT * np.abs(factor).max(axis=0)):
        what = "a combination of the columns before it" if factor[:, j].any() else "all zeros"
        raise ValueError(f"X is rank-deficient: {labels[j]} is {what}. {_CURE}")

    basis = linalg.solve_triangular(factor, np.eye(size))
    design = table.covariates @ basis
    if len(sound) > 1:
        spectrum = np.ones((len(design), size))
        spectrum[sound] = np.linalg.eigvalsh(design[sound].mT @ (design[sound] * counts[..., None]))
        found.flag(
            "unidentified",
            (spectrum[:, 0] <= 1e-13 * spectrum[:, -1])[prepared.rows],
            lambda _: f"X is rank-deficient on this sample's rows. {_CURE}",
        )
    return replace(prepared, table=table._replace(covariates=design)), basis
