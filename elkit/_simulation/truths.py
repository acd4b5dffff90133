"""What each estimator estimates under a law. None of it uses elkit's likelihood or solver.

Each function takes the law, or two, and the estimator's own arguments. A column that is given
beside the samples is the same in all of them, so the values do not depend on it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import elkit
from elkit._data import design_matrix, reach, validation
from elkit._estimators.estimator import Definition, definition_of
from elkit._estimators.lmoment import checked_order
from elkit._runtime.placement import float64
from elkit._simulation.laws import Distribution, distorted_mean_of, quantile_of

_PILOT = 1000  # values, on which an `initial` that is a function is called
_RESIDUAL = 1e-5  # of an equation, over the mean of its size


def _moment(
    law: Distribution, order: float, absolute: bool = False, central: bool = False, **_: Any
) -> float:
    order = validation.order(order)
    if not central:
        return law.moment(order, absolute=absolute)
    if order == 2:
        return law.variance()
    if not np.isfinite(law.moment(order, absolute=True)):
        return law.moment(order, absolute=absolute or bool(order % 1))
    mean = law.mean()
    if order % 1 or (absolute and order % 2):
        return law.expectation(lambda x: abs(x - mean) ** order)
    raw = np.array([1.0, *map(law.moment, range(1, int(order) + 1))])
    terms = raw * np.polynomial.polynomial.polypow([-mean, 1], int(order))
    if abs(terms).max() < 1e6 * law.variance() ** (order / 2):
        return terms.sum()
    return law.expectation(lambda x: (x - mean) ** order)  # the raw moments would cancel


def _standardised(law: Distribution, order: int) -> float:
    moment = _moment(law, order, central=True)
    return moment / law.variance() ** (order / 2) if np.isfinite(moment) else moment


def _one_p(p: Any) -> float:
    if (checked := reach.probability(p)).ndim:
        raise ValueError("A method takes one p. For several, pass a dictionary of methods.")
    return float(checked)


def _shortfall(law: Distribution, p: Any, side: str = "right", **_: Any) -> float:
    sign, quantile = validation.side(side), quantile_of(law, p := _one_p(p))
    excess = law.expectation(lambda x: max(sign * (x - quantile), 0))
    return quantile + sign * excess / (1 - p if sign > 0 else p)


def _layer(law: Distribution, attachment: float, limit: float | None = None, **_: Any) -> float:
    return law.expectation(lambda x: np.clip(x - attachment, 0, limit))


def _distorted(law: Distribution, distortion: Callable[[Any], Any], **_: Any) -> float:
    if quantile_of(law, 1e-12) < 0:
        raise ValueError(
            f"{law.name} has negative values, and this quantity is for amounts that are not "
            "negative. Choose another law."
        )
    return distorted_mean_of(law, distortion)


def _total(law: Distribution) -> float:
    """The mean, of which a share is taken."""
    return mean if 0 < (mean := law.mean()) < np.inf else np.nan


def _gini(law: Distribution, **_: Any) -> float:
    return 1 - distorted_mean_of(law, jnp.square) / mean if (mean := _total(law)) > 0 else np.nan


def _top_share(law: Distribution, p: Any, **_: Any) -> float:
    return _one_p(p) * _shortfall(law, 1 - p) / mean if (mean := _total(law)) > 0 else np.nan


def _lmoment(law: Distribution, order: int, standardize: bool = True, **_: Any) -> float:
    def of(order: int) -> float:
        """Hosking's ∫ Q(u) P(2u - 1) du, for the Legendre polynomial P of one degree less."""
        weight = np.polynomial.Legendre.basis(order - 1, domain=[1, 0])
        psi = weight.integ(lbnd=0).convert(kind=np.polynomial.Polynomial)
        return distorted_mean_of(law, partial(jnp.polyval, psi.coef[::-1]))

    if not np.isfinite(law.mean()):
        return np.nan
    return of(checked_order(order)) / (of(2) if standardize and order > 2 else 1)


def _tail_index(law: Distribution, side: str = "right", **_: Any) -> float:
    tail = law.right_tail if validation.side(side) > 0 else law.left_tail
    if tail is None:
        raise ValueError(
            f"No {side} tail index is known for {law.name}. Give it to simulate as `truth`."
        )
    return tail.alpha


def _quotient(top: float, bottom: float) -> float:
    return top / bottom if bottom else np.nan


def _ratio_of_means(law: Distribution, denominator: Any, **options: Any) -> float:
    if isinstance(denominator, Distribution):
        return _quotient(law.mean(), denominator.mean())
    column = validation.numbers(denominator, "denominator")
    return _quotient(law.mean(), _shares(len(column), options) @ column)


def _shares(rows: int, options: dict[str, Any]) -> np.ndarray:
    """How much each row counts."""
    masses = np.ones(rows)
    for name in ("weights", "counts"):
        if options.get(name) is not None:
            masses = masses * validation.numbers(options[name], name)
    return masses / masses.sum()


def _regression(law: Distribution, X: Any, link: str = "identity", **options: Any) -> Any:
    design, mean = np.asarray(design_matrix.expand(X)[0], float), law.mean()
    weighted = design.T * _shares(len(design), options)
    of_one = np.linalg.lstsq(weighted @ design, weighted.sum(axis=1))[0]
    if link != "log" or not 0 < mean < np.inf:
        return of_one * (mean if link != "log" else np.nan)
    size = abs(weighted).sum(axis=1) * mean
    return _root(lambda at: weighted @ (mean - np.exp(design @ at)), of_one * np.log(mean), size)


def _equations(
    law: Distribution, g: Any, initial: Any, covariates: Any = None, **options: Any
) -> Any:
    start = np.asarray(initial, float)

    @jax.jit
    def at(x: Any, flat: Any) -> Any:
        def row(*z: Any) -> Any:
            return jnp.ravel(jnp.asarray(g(x, flat.reshape(start.shape), *z), float))

        if covariates is None:
            return row()
        z = validation.numbers(covariates, "covariates").astype(float)
        return _shares(len(z), options) @ jax.vmap(row)(z)

    def mean(theta: Any, of: Any = float) -> Any:
        each = range(at.eval_shape(1.0, theta).size)
        return np.array(
            [law.expectation(lambda x, j=j: of(np.asarray(at(x, theta))[j])) for j in each]  # type: ignore[misc]
        )

    with float64():
        return _root(mean, start.ravel(), mean(start.ravel(), abs)).reshape(start.shape)


def _defined(own: Definition, law: Distribution, **_: Any) -> Any:
    with float64(), np.errstate(all="ignore"):
        start = own.guess(law.sample(_PILOT))
        root = _equations(law, own.g, start)
        value, nearby = (np.asarray(own.h(root + by * abs(start))) for by in (0, _RESIDUAL))
    # Where the target divides by zero, its value is only the root's rounding.
    return np.where(abs(nearby) < 1e-3 * abs(value), np.nan, value)


def _root(mean: Callable[[Any], Any], start: Any, size: Any) -> Any:
    from scipy.optimize import least_squares

    found = least_squares(lambda at: mean(at) / size, start, diff_step=1e-5, x_scale="jac")
    if not abs(found.fun).max() < _RESIDUAL:
        raise ValueError(
            "No θ was found at which the equations hold under the law. Start from a nearer "
            "`initial`, or give its value to simulate as `truth`."
        )
    return found.x


def _difference(first: Distribution, second: Distribution, **_: Any) -> float:
    return first.mean() - second.mean()


def _ratio(first: Distribution, second: Distribution, **_: Any) -> float:
    return _quotient(first.mean(), second.mean())


_TRUTHS: dict[Any, Callable[..., Any]] = {
    elkit.mean: lambda law, **_: law.mean(),
    elkit.moment: _moment,
    elkit.variance: lambda law, **_: law.variance(),
    elkit.skewness: lambda law, **_: _standardised(law, 3),
    elkit.kurtosis: lambda law, **_: _standardised(law, 4) - 3,
    elkit.lmoment: _lmoment,
    elkit.expectation: lambda law, g, **_: law.expectation(g),
    elkit.layer: _layer,
    elkit.quantile: lambda law, p, **_: quantile_of(law, _one_p(p)),
    elkit.expected_shortfall: _shortfall,
    elkit.distorted_mean: _distorted,
    elkit.gini: _gini,
    elkit.top_share: _top_share,
    elkit.tail_index: _tail_index,
    elkit.ratio_of_means: _ratio_of_means,
    elkit.regression: _regression,
    elkit.estimating_equations: _equations,
    elkit.difference: _difference,
    elkit.ratio: _ratio,
}


def truth_of(estimator: Any) -> Callable[..., Any] | None:
    """None for a user's own function, whose truth is never guessed."""
    if own := definition_of(estimator):
        return partial(_defined, own)
    return next((truth for known, truth in _TRUTHS.items() if known is estimator), None)
