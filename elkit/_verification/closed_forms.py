"""The closed forms of Peng (2004), transcribed in NumPy. Nothing here knows the solver.

They are written for any order r. With u a tail's threshold and g = u^r (or |u|^r), the paper's
X_{n,n-k+1} α/(α - 1) becomes g α/(α - r). The paper's left-tail forms are its right-tail forms
with -X_{n,m} in the place of g. That is the misprint: for the mean, g is X_{n,m} itself.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

Vector = NDArray[np.float64]
Shapes = Sequence[float] | Vector


@dataclass(frozen=True)
class TailForms:
    """The forms of one tail. Equation numbers are given for the right tail, then the left."""

    size: int  # k or m
    n: int
    order: float
    threshold: float  # X_{n,n-k+1} or X_{n,m}
    g: float  # the threshold to the power r
    log_sum: float  # Σ log(X_i / threshold)

    @property
    def hill(self) -> float:
        """α of (2.5)."""
        return self.size / self.log_sum

    def moment(self, alpha: float) -> float:
        """The tail's term of (2.4), per unit of its mass."""
        return self.g * alpha / (alpha - self.order)

    def lambda2(self, alpha: float, mu: float) -> float:
        """(4.14) and (4.16), multiplied through by the bracket, which is zero at the estimate."""
        k, n, r = self.size, self.n, self.order
        bracket = self.log_sum - k / alpha
        return (
            n * bracket / (k * r * self.g / (alpha - r) ** 2 - bracket * (self.moment(alpha) - mu))
        )

    def mass(self, alpha: float, mu: float) -> float:
        """(4.15) and (4.17), divided by |threshold|^α, which may overflow."""
        k, n, r = self.size, self.n, self.order
        bracket = self.log_sum - k / alpha
        return k / n - bracket * (alpha * (alpha - r) - mu / self.g * (alpha - r) ** 2) / (r * n)

    def log_likelihood(self, alpha: float, mass: float) -> float:
        """The tail's part of l1 at c = mass |threshold|^α, less terms with no parameter."""
        return self.size * np.log(alpha * mass) - alpha * self.log_sum


@dataclass(frozen=True)
class Stationary:
    """The paper's parameters. Each list has an entry for each tail that exists."""

    alpha: list[float]
    mass: list[float]
    lambda1: float
    lambda2: list[float]  # each tail has a form of its own for the one multiplier
    weights: Vector


@dataclass(frozen=True)
class ClosedForms:
    """The forms for one sample with at least one tail, or for (2.5) with none."""

    middle: Vector  # X_i^r
    tails: tuple[TailForms, ...]  # right, then left

    @classmethod
    def of(cls, x: Vector, k: int, m: int, order: float, absolute: bool) -> "ClosedForms":
        """The forms for a sample in increasing order."""
        n = len(x)

        def power(values: Any) -> Any:
            return np.abs(values) ** order if absolute else values**order

        tails = [
            TailForms(len(tail), n, order, tail[0], power(tail[0]), np.log(tail / tail[0]).sum())
            for tail in (x[n - k :], x[:m][::-1])
            if len(tail)
        ]
        return cls(power(x[m : n - k]), tuple(tails))

    def as_printed(self) -> "ClosedForms":
        """The forms in which the left tail adds a positive amount to the moment."""
        return replace(self, tails=tuple(replace(tail, g=abs(tail.g)) for tail in self.tails))

    @property
    def n(self) -> int:
        return len(self.middle) + sum(tail.size for tail in self.tails)

    def free(self) -> Stationary:
        """(2.5). A Hill estimate at or below r breaks (2.2), and the supremum is then at r."""
        return Stationary(
            alpha=[max(tail.hill, tail.order) for tail in self.tails],
            mass=[tail.size / self.n for tail in self.tails],
            lambda1=self.n,
            lambda2=[0.0 for _ in self.tails],
            weights=np.full(len(self.middle), 1 / self.n),
        )

    def estimate(self) -> float:
        """Remark 3: the μ at which (2.5) satisfies (2.4)."""
        parts = [
            tail.size * (tail.moment(tail.hill) if tail.hill > tail.order else tail.g * np.inf)
            for tail in self.tails
        ]
        return sum(map(float, [self.middle.sum(), *parts])) / self.n

    def at(self, alpha: Shapes, mu: float) -> Stationary:
        """(2.8), given the shapes."""
        mass, lambda1, lambda2, w = self._terms(alpha, mu)
        return Stationary(list(alpha), mass, lambda1, lambda2, 1 / (lambda1 + lambda2[0] * w))

    def h(self, alpha: Shapes, mu: float) -> Vector:
        """(2.6) and (2.7), each relative to the size of its terms."""
        _, lambda1, lambda2, w = self._terms(alpha, mu)
        terms = w / (lambda1 + np.array(lambda2)[:, None] * w)
        return terms.sum(axis=1) / np.abs(terms).sum(axis=1)

    def statistic(self, solution: Stationary) -> float:
        """l(μ): twice the fall of l0 from (2.5). NaN if the solution breaks (2.2)."""
        free = self.free()
        fall = np.log(free.weights / solution.weights).sum()
        for j, tail in enumerate(self.tails):
            fall += tail.log_likelihood(free.alpha[j], free.mass[j])
            fall -= tail.log_likelihood(solution.alpha[j], solution.mass[j])
        return float(2 * fall)

    def solve(self, mu: float, near: Iterable[Shapes] = ()) -> Stationary | None:
        """The root of (2.6)-(2.7) with the greatest l0, or None if none is found.

        The equations hold at every stationary point, and there may be several. The search starts
        from the Hill estimates, from each tail made heavier or lighter, and from `near`.
        """
        order = self.tails[0].order
        fitted = np.log([max(tail.hill - order, 0.05 * order) for tail in self.tails])
        moves = [step * axis for step in (-4, -2, -0.7, 0.7) for axis in np.eye(len(fitted))]
        starts = [fitted, *(fitted + move for move in moves)]
        starts += [np.log(np.subtract(shapes, order)) for shapes in near]

        def equations(shifted: Vector) -> Vector:
            # The root finder's steps are relative, so the unknowns are kept away from zero.
            return self.h(order + np.exp(shifted - 50), mu)

        roots = []
        with np.errstate(all="ignore"):
            for start in starts:
                options = {"xtol": 1e-15, "factor": 0.01, "eps": 1e-20, "maxfev": 120}
                fit = optimize.root(equations, start + 50, method="hybr", options=options)
                root = self.at(order + np.exp(fit.x - 50), mu)
                if np.abs(fit.fun).max() < 1e-9 and np.isfinite(self.statistic(root)):
                    roots.append(root)
        return min(roots, key=self.statistic, default=None)

    def _terms(self, alpha: Shapes, mu: float) -> tuple[list[float], float, list[float], Vector]:
        """The masses, λ1 of (4.10), each tail's λ2, and w_i."""
        pairs = list(zip(self.tails, alpha, strict=True))
        mass = [tail.mass(a, mu) for tail, a in pairs]
        g1 = 1 - sum(mass)
        g2 = mu - sum(q * tail.moment(a) for q, (tail, a) in zip(mass, pairs, strict=True))
        lambda2 = [tail.lambda2(a, mu) for tail, a in pairs]
        return mass, len(self.middle) / g1, lambda2, self.middle - g2 / g1
