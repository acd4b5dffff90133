"""The result for a regression's coefficients, which are `basis @ θ` for the solver's θ."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from elkit._arrays import Array
from elkit._data import factors, faults
from elkit._data.preparation import Prepared
from elkit._reports import covariates
from elkit._results import regions
from elkit._results.asking import Subject
from elkit._results.equations import EquationsResult
from elkit._results.fitted import Fitted
from elkit._results.result import Result
from elkit._results.sample_result import ComponentsResult, SampleResult


class Coefficients(ComponentsResult):
    """See `Result`."""

    def __init__(
        self,
        fitted: Fitted,
        basis: Array,
        indices: tuple[int, ...],
        title: str,
        value_shape: tuple[int, ...] = (),
    ) -> None:
        self._fitted, self._basis, self._indices = fitted, basis, list(indices)
        self._bits, self._centre = fitted.bits[:, self._indices], self._of(fitted.centre)
        SampleResult.__init__(self, fitted, title, value_shape)

    def _of(self, theta: Array) -> Array:
        return theta @ self._basis[self._indices].T

    def _errors(self, rows: Array) -> Array:
        return regions.spread_in(self._fitted, self._basis)[1][rows][:, self._indices]

    def _basis_for(self, indices: Sequence[int]) -> tuple[Array, Array]:
        """The other coordinates are at right angles to these, which keeps profiling well posed."""
        held = np.isin(np.arange(len(self._basis)), indices)
        lengths = np.where(held, np.abs(self._basis).max(axis=1), 1.0)
        scaled = self._basis / lengths[:, None]
        scaled[~held] = linalg.qr(scaled[held].T)[0].T[held.sum() :]
        return scaled * lengths[:, None], np.linalg.inv(scaled) / lengths[None]

    def _subject(self, rows: Array) -> Subject:
        samples, target = super()._subject(rows)
        return Subject(samples, regions.in_basis(target, self._basis_for(self._indices)))

    def _component_title(self, index: int) -> str:
        return self._title

    def _component(self, index: int) -> ComponentsResult:
        title = self._component_title(index)
        return Coefficients(self._fitted, self._basis, (self._indices[index],), title)

    def profile(self, of: int | str | Callable[[Array], Array]) -> Result:
        """The scalar result for one coefficient, by index or name, or for a function of them."""
        if not callable(of):
            return self._component(self._index(of))
        size, shape, rows = len(self._basis), self._value_shape, self._basis[self._indices]
        solved = ComponentsResult(
            self._fitted, tuple(range(size)), self._title, value_shape=(size,)
        )
        return solved.profile(lambda theta: of((rows @ theta).reshape(shape)))


class RegressionResult(Coefficients, EquationsResult):
    """See `EquationsResult`."""

    _names: tuple[str, ...]

    def __init__(
        self,
        fitted: Fitted,
        basis: Array,
        link: str,
        names: tuple[str, ...] | None,
        given: tuple[Prepared, tuple[str, ...]],
    ) -> None:
        """`given` is the batch with the user's own design, and the labels of its columns."""
        size, self._link, self._given = len(basis), link, given
        self._names = names or tuple(f"X[{j}]" for j in range(size))
        super().__init__(fitted, basis, tuple(range(size)), "regression", (size,))
        self._warn()

    def _index(self, index: Any) -> int:
        if not isinstance(index, str):
            position = super()._index(index)
            if str(index) in self._names and self._names[position] != str(index):
                faults.warn(
                    f"{index} is taken as a position, which gives the coefficient of "
                    f"{self._names[position]!r}. For the column named {index}, pass '{index}'."
                )
            return position
        if self._names.count(index) != 1:
            raise ValueError(
                f"X has {self._names.count(index)} columns named {index!r:.40}. Pass an index, or "
                f"one of {', '.join(map(repr, self._names)):.200}."
            )
        return self._names.index(index)

    def _plane(self, pair: tuple[int, ...]) -> ComponentsResult:
        return Coefficients(self._fitted, self._basis, pair, self._title, (2,))

    def _component_title(self, index: int) -> str:
        return f"coefficient of {self._names[index]}"

    def _details(self) -> list[tuple[str, str]]:
        meaning = ": exp of a coefficient multiplies the mean" * (self._link == "log")
        lines = [("Link", self._link + meaning)]
        if self._usable[0] and not self._has_intercept():
            lines.append(("Intercept", "none, as no column of the design is constant"))
        return lines + super()._details()

    def _has_intercept(self) -> bool:
        """Whether the columns of a single sample's design can add up to a constant."""
        return factors.spans_a_constant(self._prepared.table.covariates[0])  # type: ignore[union-attr,index]

    def _cautions(self) -> list[str]:
        return covariates.cautions(*self._given)
