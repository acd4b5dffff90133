"""What a test holds fixed: some components of θ, or one smooth function of it."""

from abc import ABC, abstractmethod

import jax
import numpy as np

from elkit._arrays import Array
from elkit._devices import map_rows
from elkit._inference.estimating.system import System
from elkit._solver.equations import Task
from elkit._tracing.traced import Traced

FARTHEST = 28.0  # the asinh of 7e11 standard errors, which stands for infinity


class Target(ABC):
    """A vector of quantities, with their centres and standard errors in each sample of a system."""

    h: Traced | None = None
    floor = -np.inf  # no distribution has a value at or below this

    def __init__(self, system: System) -> None:
        self._system, frame = system, system.frame
        self.centre = self.of(frame.centre)
        with np.errstate(all="ignore"):
            slopes = self._gradient(frame.centre) * frame.error[:, None]
            peak = np.abs(slopes).max(axis=2)
            slopes = slopes / peak[..., None]
            spread = np.sqrt(np.sum((slopes @ system.correlation) * slopes, axis=2))
            self.error, self._slopes = peak * spread, slopes / spread[..., None]

    @abstractmethod
    def of(self, theta: Array) -> Array:
        """The quantities, along the last axis."""

    @abstractmethod
    def _gradient(self, theta: Array) -> Array: ...

    @abstractmethod
    def hold(self, rows: Array, task: Task, values: Array, attempt: int) -> None:
        """Make a task keep the quantities at these values."""

    def standardise(self, rows: Array, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.arcsinh((values - self.centre[rows]) / self.error[rows])

    def at(self, rows: Array, standardised: Array) -> Array:
        return self.centre[rows] + self.error[rows] * np.sinh(standardised)

    def correlation(self, rows: Array) -> Array:
        return self._slopes[rows] @ self._system.correlation[rows] @ self._slopes[rows].mT

    def predict(self, rows: Array, values: Array) -> Array:
        """The θ that goes with these values in the normal approximation, as far as that holds."""
        system = self._system
        reach = np.maximum(4.0, np.sqrt(system.sample.n[rows, None]) / 2)
        away = np.clip(np.sinh(self.standardise(rows, values)), -reach, reach)
        pull = np.linalg.solve(self.correlation(rows), away[..., None])
        move = system.correlation[rows] @ self._slopes[rows].mT @ pull
        return system.theta(rows, np.arcsinh(move[..., 0]))


class Components(Target):
    """Some components of θ, or none."""

    def __init__(self, system: System, indices: tuple[int, ...], floor: float = -np.inf) -> None:
        self._indices, self.floor = list(indices), floor
        super().__init__(system)

    def of(self, theta: Array) -> Array:
        return theta[..., self._indices]

    def _gradient(self, theta: Array) -> Array:
        return np.eye(theta.shape[1])[None, self._indices]

    def hold(self, rows: Array, task: Task, values: Array, attempt: int) -> None:
        task.held_theta[:, self._indices], task.start.theta[:, self._indices] = True, values


def _value_and_gradient(h: Traced, theta: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda at: h(at)[0])(theta)


class Function(Target):
    """h(θ). The component on which it depends most moves to keep it level."""

    def __init__(self, system: System, h: Traced) -> None:
        self.h = h
        super().__init__(system)

    def of(self, theta: Array) -> Array:
        flat = theta.reshape(-1, theta.shape[-1])
        values = map_rows(_value_and_gradient, self.h, flat)[0] if len(flat) else flat[:, 0]
        return values.reshape(*theta.shape[:-1], 1)

    def _gradient(self, theta: Array) -> Array:
        return map_rows(_value_and_gradient, self.h, theta)[1][:, None]

    def hold(self, rows: Array, task: Task, values: Array, attempt: int) -> None:
        if not len(rows):
            return
        frame, theta = self._system.frame, task.start.theta
        spread = np.hypot(frame.error[rows], theta - frame.centre[rows])
        pull = np.nan_to_num(np.abs(self._gradient(theta)[:, 0] * spread))
        rank = np.minimum(attempt, np.maximum(np.count_nonzero(pull, axis=1) - 1, 0))
        each = np.arange(len(rows))
        task.held_theta[each, np.argsort(-pull, axis=1)[each, rank]] = True
        task.level[:] = values[:, 0]
