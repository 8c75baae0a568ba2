"""The Levenberg-Marquardt iteration, with Nielsen's update of the damping.

The objective and the linear algebra belong to a `LocalModel`. There is one for poles and residues, in `pole_descent`,
and one for structured systems, in `geodesic_descent`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, Self, TypeVar

_M = TypeVar('_M', bound='LocalModel')


class LocalModel(ABC):
    """A quadratic model of the squared error around one iterate."""

    @abstractmethod
    def try_step(self, damping: float, attempt: int) -> tuple[Self, float | None] | None:
        """Take a damped step.

        Parameters
        ----------
        damping
            The damping parameter, relative to the squared error.
        attempt
            The number of steps from this iterate that have been rejected.

        Returns
        -------
        `None` if the step is rejected. Otherwise the model at the new iterate, and the ratio of the actual to the
        predicted reduction, or `None` in its place if the reduction is at the level of round-off.
        """


class DampingSchedule(NamedTuple):
    """The constants of the damping update."""

    initial: float
    first_increase: float
    """The factor after one rejected step. It doubles with each further rejection."""
    largest_decrease: float
    """The smallest factor after an accepted step."""
    max_attempts: int
    """The number of rejected steps in a row that ends the iteration."""


def levenberg_marquardt(model: _M, schedule: DampingSchedule) -> Iterator[_M]:
    """Yield the model at each new iterate, until no step lowers the error. The caller decides on convergence."""
    damping = schedule.initial
    while True:
        for attempt in range(schedule.max_attempts):
            if accepted := model.try_step(damping, attempt):
                break
            damping *= schedule.first_increase * 2**attempt
        else:
            return
        model, gain_ratio = accepted
        if gain_ratio is not None:
            damping *= max(schedule.largest_decrease, 1 - (2 * min(gain_ratio, 1) - 1)**3)
        yield model
