"""What a search asks of the thing that it minimises."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lattice.core.arrays import Array, Parameter
from lattice.core.system import System
from lattice.fitting.normal_equations import Normal
from lattice.fitting.parameters import Parameters

MOST_TANGENTS = 160  # the forward derivatives that Gauss-Newton may take at once


class Reached(NamedTuple):
    """Where a stage has led: a point for each start, and which is the best."""

    points: np.ndarray
    best: int
    stage: np.ndarray


class Outcome(NamedTuple):
    """How well a point fits. Lists have one entry per recording."""

    error: float
    held_out_error: float
    prediction: list[dict[str, Array]]
    state: list[dict[str, Array]] | None = None
    times: list[np.ndarray] | None = None
    fitted: list[int] | None = None  # the samples before the held-out part
    calibration: dict[str, tuple[Parameter, Parameter]] | None = None
    horizon: int | None = None  # the samples of each free run, if that is less than a window
    flaw: str | None = None  # why the fit is poor, if it is


class Sensitivity(NamedTuple):
    """What the standard errors of the shared parameters follow from."""

    information: np.ndarray  # the curvature of the loss in them, if all else may adjust
    alone: np.ndarray  # its diagonal, if nothing may
    scatter: np.ndarray  # the mean square of `Normal.gradient`, over repetitions of the experiment


class Problem(ABC):
    """A loss that is minimised in stages, from a smooth form to the true one. It is a pytree.

    A point is a vector that begins with the parameters. `points` has a row for each start. A stage is an
    array of the numbers that set the form of the loss.
    """

    parameters: Parameters
    levels: tuple[float, ...]  # what tells the stages apart

    @property
    @abstractmethod
    def systems(self) -> Sequence[System]:
        """The system of each recording."""

    @property
    @abstractmethod
    def tangents(self) -> int:
        """The derivatives that `linearise` takes."""

    @property
    def shared(self) -> int:
        """The number of parameters that can have standard errors: `Normal.shared`."""
        return len(self.parameters)

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest point. Where they agree, the value is known."""
        return self.parameters.low, self.parameters.high

    @property
    def units(self) -> np.ndarray:
        """The size of each entry of a point."""
        return self.parameters.units

    @abstractmethod
    def with_units(self, units: np.ndarray) -> "Problem":
        """A copy with other `Parameters.units`."""

    def portable(self) -> "Problem":
        """The same problem in a form whose trace does not depend on the back end."""
        return self

    @abstractmethod
    def residuals(self, points: np.ndarray) -> np.ndarray:
        """Of the first point in the first stage, scaled so that their norm is a relative error."""

    @abstractmethod
    def stage(self, index: int, points: np.ndarray, best: int) -> np.ndarray | None:
        """A stage that begins at these points, or None if the search should end before it."""

    def regrets(self, before: Reached, after: Reached) -> bool:
        """Whether a stage has done harm, so that the search should end with the one before it."""
        return False

    def tidied(self, end: Reached, first: np.ndarray) -> Reached:
        """With the entries that the loss left free to drift put back to those of the `first` points."""
        return end

    def second_course(self, end: Reached) -> "Problem | None":
        """A retry after a poor fit: the same problem with other stages. None if there is no need."""
        return None

    @abstractmethod
    def losses(self, points: Array, stage: Array) -> Array:
        """The loss at each point. Traceable."""

    @abstractmethod
    def linearise(self, points: np.ndarray, stage: np.ndarray) -> list[Normal]:
        """The normal equations at each point."""

    @abstractmethod
    def sensitivity(self, end: Reached) -> Sensitivity | None:
        """At the best of the points. None if it is not finite."""

    @abstractmethod
    def doubt(self, end: Reached) -> str | None:
        """Why standard errors from `sensitivity` would mislead here, if they would."""

    @abstractmethod
    def outcome(self, end: Reached) -> Outcome:
        """How well the best of the points fits."""

    def allows(self, point: np.ndarray) -> bool:
        """Whether the systems accept these values. They may refuse a negative time constant, say."""
        try:
            for system in self.systems:
                self.parameters.checked(system, point[: len(self.parameters)])
        except ValueError:
            return False
        return True
