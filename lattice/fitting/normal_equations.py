"""The normal equations of Gauss-Newton, solved in time proportional to the windows and to the cells.

The unknowns are the shared parameters, those of each group of cells, and the state of each group at the
start of each window. A window involves only its own state, the next one's and the parameters. So the states
are eliminated in order of time, and then each group's parameters, which leaves a small dense system.
While that goes on the groups are the last axis of each array, so that all of them share each operation.
"""

import itertools
from dataclasses import dataclass

import numpy as np

_RIDGE = 1e-13  # relative to the diagonal: it keeps rounding from making a pivot zero


@dataclass(frozen=True)
class Normal:
    """Half the gradient of the loss, and half its curvature, about one point.

    Attributes:
        gradient: In the order shared parameters, (parameter, group), (window, group, state).
        blocks: The curvature as (window, group, k, k), in the order state, next state, shared parameters,
            and those of the group.
        states: The length of a group's state.
        shared: The number of shared parameters.
    """

    gradient: np.ndarray
    blocks: np.ndarray
    states: int
    shared: int

    def step(self, damping: np.ndarray, frozen: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Solve (curvature + diag(damping)) step = -gradient. The step of frozen unknowns is given."""
        right = np.where(frozen, given, -self.gradient)
        system, own, windows = self._eliminate(right, damping, frozen)
        everyone = slice(self.shared)
        ridge = np.where(frozen, np.inf, damping)[everyone]
        shared = _pivot(system[..., None], right[everyone, None], ridge[:, None])[1][:, 0]
        shared_by_group = np.broadcast_to(shared, (self.shared, own.shape[-1]))
        grouped = _substitute(own, shared_by_group)
        states = [np.zeros((self.states, own.shape[-1]))]
        for solved in reversed(windows):
            states.append(_substitute(solved, np.vstack([states[-1], shared_by_group, grouped])))
        of_states = np.array(states[:0:-1]).swapaxes(1, 2)
        return np.where(frozen, given, np.hstack([shared.ravel(), grouped.ravel(), of_states.ravel()]))

    def information(self, frozen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curvature in the shared parameters if all else may adjust, and its diagonal if nothing may."""
        zeros = np.zeros_like(self.gradient)
        alone = np.einsum("wgii->i", self.blocks)[2 * self.states :][: self.shared]
        return self._eliminate(zeros, zeros, frozen)[0][:, :-1], alone

    def _eliminate(
        self, right: np.ndarray, damping: np.ndarray, frozen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The system for the shared parameters, and how those of the groups and each state follow."""
        count, groups, size, _ = self.blocks.shape
        states, own = self.states, size - 2 * self.states - self.shared
        vectors = np.stack([right, np.where(frozen, np.inf, damping)])[:, self.shared :]
        of_groups = vectors[:, : own * groups].reshape(2, own, groups)
        of_states = vectors[:, own * groups :].reshape(2, count, groups, states).swapaxes(2, 3)
        carried, windows = np.zeros((size - states, size - states + 1, groups)), []
        # What is carried concerns this window's state and the parameters, which the next state lies between.
        places = [(slice(states), slice(states)), (slice(2 * states, None), slice(states, None))]
        for index, block in enumerate(self.blocks):
            system = np.zeros((size, size + 1, groups))
            system[:, :-1] = np.moveaxis(block, 0, -1)
            for (rows, old_rows), (columns, old_columns) in itertools.product(places, repeat=2):
                system[rows, columns] += carried[old_rows, old_columns]
            carried, solved = _pivot(system, *of_states[:, index])
            windows.append(solved)
        order = states + np.r_[self.shared : self.shared + own, : self.shared]
        carried, solved = _pivot(carried[order[:, None], np.r_[order, -1]], *of_groups)
        return carried.sum(axis=-1), solved, windows


def _pivot(system: np.ndarray, right: np.ndarray, damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eliminate the first unknowns of systems (row, column, group) whose last column is their right side.

    Returns the systems that remain, and the rows for `_substitute`. An unknown with infinite damping takes
    its value from `right`.
    """
    n, free = len(right), np.isfinite(damping)
    rows, at = system[:n] * free[:, None], np.arange(n)
    rows[:, -1] += right
    rows[at, at] += np.where(free, damping + _RIDGE * np.abs(rows[at, at]) + 1e-100, 1)
    if system.shape[-1] == 1:
        solved = np.linalg.solve(rows[:, :n, 0], rows[:, n:, 0])
        return system[n:, n:] - (system[n:, :n, 0] @ solved)[..., None], solved[..., None]
    solved = _solve_all(rows)
    return system[n:, n:] - np.einsum("ikg,kjg->ijg", system[n:, :n], solved), solved


def _solve_all(rows: np.ndarray) -> np.ndarray:
    """Gauss-Jordan in place, for many small systems. They are positive definite, so no rows are swapped."""
    with np.errstate(all="ignore"):  # a step that is not finite fails as any bad step does
        for i, row in enumerate(rows):
            row[i + 1 :] /= row[i]
            for other in (*rows[:i], *rows[i + 1 :]):
                other[i + 1 :] -= other[i] * row[i + 1 :]
    return rows[:, len(rows) :]


def _substitute(solved: np.ndarray, later: np.ndarray) -> np.ndarray:
    return solved[:, -1] - np.einsum("ijg,jg->ig", solved[:, :-1], later)
