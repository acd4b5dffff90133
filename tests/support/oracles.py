"""Reference solvers for Pareto tails, in NumPy and SciPy. They share no code with elkit.

`primal` hands l0 and (2.2)-(2.4) to a general optimiser, for small samples.

`BruteForce` searches globally. Given the tail shapes, each tail is one more support point of
an ordinary weighted empirical likelihood, which is concave and solved by bracketing. All that
is not concave lies in the shapes, so those are searched on a grid and the best local optima of
the grid are refined.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, special

GRID_POINTS = 28  # per tail and per spacing; two spacings are merged
STARTS = 6  # local optima of the grid that are refined


def power(x, order, absolute):
    return np.abs(x) ** order if absolute else x**order


def split(x, k, m):
    """The middle, and the tails that exist, right then left, each with its threshold first."""
    x = np.sort(np.asarray(x, dtype=float))
    tails = [x[len(x) - k :], x[:m][::-1]]
    return x[m : len(x) - k], [tail for tail in tails if len(tail)]


class Primal(NamedTuple):
    """A maximiser of l0. `alpha` and `c` list the tails that exist, right then left."""

    statistic: float
    alpha: np.ndarray
    c: np.ndarray
    weights: np.ndarray  # of the middle, in increasing order of x


def primal(x, value, *, k=0, m=0, order=1, absolute=False):
    """Maximise l0 under (2.2)-(2.4) by SLSQP, over every p_i, c and alpha. For n up to about 60."""
    middle, tails = split(x, k, m)
    n, count = len(x), len(tails)
    sizes = np.array([len(tail) for tail in tails])
    u = np.array([tail[0] for tail in tails])
    log_sums = np.array([np.log(np.abs(tail)).sum() for tail in tails])
    g_middle, g_u = power(middle, order, absolute), power(u, order, absolute)
    scale = np.abs(np.concatenate([g_middle, g_u])).mean()

    def unpack(v, free):
        # Without (2.4) the supremum may lie at alpha = order, which a logarithm cannot reach.
        alpha = order + (v[:count] if free else np.exp(v[:count]))
        return alpha, np.exp(v[count : 2 * count]) * np.abs(u) ** alpha, np.exp(v[2 * count :])

    def minus_l0(v, free):
        alpha, c, p = unpack(v, free)
        l1 = sizes * np.log(alpha) + sizes * np.log(c) - (alpha + 1) * log_sums
        return -(l1.sum() + np.log(p).sum())

    def constraints(v, free):
        alpha, c, p = unpack(v, free)
        mass = c * np.abs(u) ** -alpha
        total = p.sum() + mass.sum() - 1
        if free:
            return np.array([total])
        moment = p @ g_middle + np.sum(mass * g_u * alpha / (alpha - order))
        return np.array([total, (moment - value) / scale])

    def complex_step(function):
        return lambda v, free: np.transpose(
            [function(v + 1e-30j * e, free).imag / 1e-30 for e in np.eye(len(v))]
        )

    def solve(shapes, free):
        start = np.concatenate([shapes, np.log(sizes / n), np.full(len(middle), -np.log(n))])
        bounds = [(0, 200) if free else (-25, 5)] * count + [(-40, 0)] * (len(start) - count)
        equal = {"type": "eq", "fun": constraints, "jac": complex_step(constraints)}
        with np.errstate(all="ignore"):
            return optimize.minimize(
                minus_l0,
                start,
                args=(free,),
                jac=complex_step(minus_l0),
                method="SLSQP",
                bounds=bounds,
                constraints={**equal, "args": (free,)},
                options={"ftol": 1e-13, "maxiter": 500},
            )

    free = solve(np.ones(count), True)
    fitted = np.log(np.maximum(free.x[:count], 0.1))
    # Either tail may be the one that grows heavy, so each gets a start of its own.
    fits = [solve(shapes, False) for shapes in [fitted, *(fitted - 2 * np.eye(count))]]
    fits = [fit for fit in fits if np.abs(constraints(fit.x, False)).max() < 1e-10]
    if not fits:
        raise RuntimeError(f"SLSQP found no distribution whose moment is {value}")
    best = min(fits, key=lambda fit: fit.fun)
    return Primal(2 * (best.fun - free.fun), *unpack(best.x, False))


def decreasing_root(function, low, high):
    """To rounding for one problem; by a bisection that is enough for ranking on a grid."""
    if np.ndim(low) == 0:
        return np.asarray(optimize.brentq(lambda t: function(np.asarray(t)), low, high, xtol=1e-14))
    for _ in range(24):
        centre = (low + high) / 2
        above = function(centre) > 0
        low, high = np.where(above, centre, low), np.where(above, high, centre)
    return (low + high) / 2


def weighted_statistic(z, counts, value):
    """Owen's statistic for the mean of points z (last axis) that occur `counts` times."""
    d = z - value
    top, bottom = d.max(-1, keepdims=True), d.min(-1, keepdims=True)
    inside = ((top > 0) & (bottom < 0))[..., 0]
    if not inside.any():
        return np.where(((top == 0) & (bottom == 0))[..., 0], 0.0, np.inf)
    # 1 + lambda d is a mixture of its values at the two poles, so nothing cancels.
    at_top, at_bottom = np.abs(1 - d / top), np.abs(1 - d / bottom)

    def denominators(t):
        return special.expit(-t)[..., None] * at_top + special.expit(t)[..., None] * at_bottom

    centre = np.log(np.abs(bottom / top))[..., 0]
    reach = np.log(counts.sum()) + 1
    t = decreasing_root(
        lambda t: (d / denominators(t)) @ counts,
        np.minimum(centre, 0) - reach,
        np.maximum(centre, 0) + reach,
    )
    return np.where(inside, 2 * np.log(denominators(t)) @ counts, np.inf)


def weighted_upper_limit(z, counts, cut):
    """The largest mean at which Owen's statistic is `cut`; minus infinity if cut is negative."""
    n = counts.sum()
    gap = z.max(-1, keepdims=True) - z
    gap = gap / np.maximum(gap.max(-1, keepdims=True), 1e-300)
    feasible = cut > 1e-20
    if not np.any(feasible):
        return np.full(np.shape(cut), -np.inf)

    def excess(t):
        y = gap * np.exp(-t)[..., None]
        return 2 * (np.log1p(y) @ counts + n * np.log1p(-(y / (1 + y)) @ counts / n)) - cut

    t = decreasing_root(excess, np.full(np.shape(cut), -90.0), np.full(np.shape(cut), 40.0))
    p = counts / (1 + gap * np.exp(-t)[..., None])
    return np.where(feasible, (p * z).sum(-1) / p.sum(-1), -np.inf)


def binned(points, counts):
    """Means of bins of sorted points, finest at both ends. Only the grid sees these."""
    if len(points) <= 48:
        return points, counts
    ranks = np.geomspace(1, len(points) / 2, 16).astype(int)
    even = np.searchsorted(points, np.linspace(points[0], points[-1], 16)[:-1])
    starts = np.unique(np.concatenate([ranks, len(points) - ranks, even]))
    totals = np.add.reduceat(counts, starts)
    return np.add.reduceat(points * counts, starts) / totals, totals


class Tail:
    """One Pareto tail as a function of s = log(alpha - order)."""

    def __init__(self, values, order, absolute):
        self.size, self.order = len(values), order
        self.hill = 1 / np.mean(np.log(values / values[0]))
        self.best = max(self.hill, order)
        self.edge = power(values[0], order, absolute)
        self.fitted = np.log(max(self.hill - order, 1e-30))
        # The tail's own likelihood-ratio statistic for alpha = order.
        self.boundary = float(self.cost(-np.inf))

    def point(self, s):
        return self.edge * (1 + self.order * np.exp(-s))

    def cost(self, s):
        step = np.exp(s) - (self.best - self.order)
        return 2 * self.size * (step / self.hill - np.log1p(step / self.best))

    def grid(self, budget, floor):
        """Shapes above `floor` that cost at most `budget`, even in s and in the cost's root."""

        def excess(s):
            return self.cost(s) - budget

        centre = max(self.fitted, floor)
        if excess(centre) >= 0:
            return np.array([centre])
        low = floor if excess(floor) <= 0 else optimize.brentq(excess, floor, centre)
        table = np.linspace(low, optimize.brentq(excess, centre, 200), 4000)
        root = np.sign(table - self.fitted) * np.sqrt(np.abs(self.cost(table)))
        by_cost = np.interp(np.linspace(root[0], root[-1], GRID_POINTS + 2), root, table)
        by_shape = np.linspace(table[0], table[-1], GRID_POINTS + 1)
        return np.unique(np.concatenate([by_cost[1:-1], by_shape[1:-1], [centre]]))


class BruteForce:
    """The estimate, statistic and limits for E X^order, or E |X|^order, of one sample.

    `hill` and `boundary` list the tails that exist, right then left. `boundary` is each tail's own
    likelihood-ratio statistic for alpha = order: zero if its Hill estimate is at or below that.
    """

    def __init__(self, x, *, k=0, m=0, order=1, absolute=False):
        middle, tails = split(x, k, m)
        self.n = len(x)
        self.tails = [Tail(values, order, absolute) for values in tails]
        self.hill = [tail.hill for tail in self.tails]
        self.boundary = [tail.boundary for tail in self.tails]
        points, counts = np.unique(power(middle, order, absolute), return_counts=True)
        self.middle = points, counts.astype(float)

    @property
    def estimate(self):
        """Infinite if a Hill estimate is at or below the order; NaN if both signs are."""
        total = float(self.middle[0] @ self.middle[1])
        for tail in self.tails:
            ratio = tail.hill / (tail.hill - tail.order) if tail.hill > tail.order else np.inf
            total += float(tail.size * tail.edge * ratio)
        return total / self.n

    def statistic(self, value):
        """l(value): infinite where no distribution in the model has this moment."""

        def objective(shapes, middle):
            z, counts, cost = self._support(shapes, middle)
            return weighted_statistic(z, counts, value) + cost

        if not self.tails:
            with np.errstate(all="ignore"):
                return float(objective([], self.middle))
        edges = [tail.edge for tail in self.tails]
        far = 1e4 * self.n * np.abs([value, *edges, *self.middle[0][[0, -1]]]).max()
        floors = [np.log(tail.order * abs(tail.edge) / far) for tail in self.tails]
        wide = []
        for tail, floor in zip(self.tails, floors, strict=True):
            # A value next to the threshold may need a tail that has all but collapsed onto it.
            near = max(abs(value / tail.edge - 1), 1e-16)
            ceiling = max(np.log(tail.best), np.log(tail.order / near)) + 3
            wide.append(
                np.append(np.linspace(floor, ceiling, GRID_POINTS), max(tail.fitted, floor))
            )
        bound = self._on_grid(objective, wide).min()
        if np.isinf(bound):
            return np.inf
        # Tails of opposite sign can both grow without bound and cancel to any value.
        cancelling = sum(self.boundary) if min(edges) < 0 < max(edges) else np.inf

        def within(budget):
            axes = [t.grid(budget, floor) for t, floor in zip(self.tails, floors, strict=True)]
            valleys = (self._along_valley(objective, axes, j, value) for j in range(len(axes)))
            return min(self._search(objective, axes), *valleys)

        least = within(1.2 * min(bound, cancelling) + 1)
        if 1e-9 < least < 1e-2:  # its valley may be too narrow for that grid
            least = min(least, within(1.2 * least))
        return max(min(least, cancelling), 0.0)

    def limit(self, side, level=0.95):
        """The upper (side = 1) or lower (side = -1) end of {value: l(value) <= cut}."""
        cut = special.chdtri(1, 1 - level)
        if any(side * tail.edge > 0 and tail.boundary <= cut for tail in self.tails):
            return side * np.inf

        def objective(shapes, middle):
            z, counts, cost = self._support(shapes, middle)
            return -weighted_upper_limit(side * z, counts, cut - cost)

        if not self.tails:
            return -side * float(objective([], self.middle))
        return -side * self._search(objective, [tail.grid(cut, -25.0) for tail in self.tails])

    def interval(self, level=0.95):
        return self.limit(-1, level), self.limit(1, level)

    def _support(self, shapes, middle):
        """The points and counts of the weighted likelihood at these shapes, and their cost."""
        points, counts = middle
        pairs = list(zip(self.tails, shapes, strict=True))
        cost = np.asarray(sum(tail.cost(s) for tail, s in pairs), dtype=float)
        z = np.empty((*cost.shape, len(pairs) + len(points)))
        z[..., len(pairs) :] = points
        for j, (tail, s) in enumerate(pairs):
            z[..., j] = tail.point(s)
        return z, np.concatenate([[tail.size for tail in self.tails], counts]), cost

    def _on_grid(self, objective, axes):
        with np.errstate(all="ignore"):
            return objective(np.meshgrid(*axes, indexing="ij"), binned(*self.middle))

    def _along_valley(self, objective, axes, index, value):
        """The best optimum near the shapes at which the empirical masses already give `value`.

        For a long tail that valley is far narrower than the grid, so it is followed exactly.
        """
        tail, others = self.tails[index], [j for j in range(len(axes)) if j != index]
        rest = self.middle[0] @ self.middle[1] + np.zeros(1)
        rest = rest + sum(self.tails[j].size * self.tails[j].point(axes[j]) for j in others)
        excess = (self.n * value - rest) / (tail.size * tail.edge) - 1
        if not (excess > 0).any():
            return np.inf
        shapes = [axes[j][excess > 0] for j in others]
        shapes.insert(index, np.log(tail.order / excess[excess > 0]))
        costs = sum(each.cost(s) for each, s in zip(self.tails, shapes, strict=True))
        start = np.array([s[np.argmin(costs)] for s in shapes])
        return self._refine(objective, start, [0.1 / np.sqrt(each.size) for each in self.tails])

    def _search(self, objective, axes):
        """The least of the objective's local minima, each refined on the whole middle."""
        values = self._on_grid(objective, axes)
        lowest = (values == ndimage.minimum_filter(values, size=3)) & np.isfinite(values)
        best = np.inf
        for index in np.argwhere(lowest)[np.argsort(values[lowest])[:STARTS]]:
            start = np.array([axis[i] for axis, i in zip(axes, index, strict=True)])
            steps = [
                np.ptp(axis[max(i - 2, 0) : i + 3]) / 8 for axis, i in zip(axes, index, strict=True)
            ]
            best = min(best, self._refine(objective, start, steps))
        return best

    def _refine(self, objective, start, steps):
        with np.errstate(all="ignore"):
            fit = optimize.minimize(
                lambda s: float(objective(np.clip(s, -300, 200), self.middle)),
                start,
                method="Nelder-Mead",
                options={
                    "initial_simplex": [start, *(start + np.diag(np.maximum(steps, 1e-4)))],
                    "xatol": 1e-7,
                    "fatol": np.inf,
                    "maxfev": 400,
                },
            )
        return float(fit.fun)
