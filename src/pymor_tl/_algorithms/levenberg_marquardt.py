"""The Levenberg-Marquardt iteration, with the update of Nielsen, *Damping parameter in Marquardt's method*.

The objective and the linear algebra belong to a `LocalModel`, such as that for poles and residues in `pole_descent`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, Self, TypeVar

_M = TypeVar('_M', bound='LocalModel')


class LocalModel(ABC):
    """A quadratic model of the squared error around one iterate."""

    @abstractmethod
    def try_step(self, damping: float, attempt: int) -> tuple[Self, float | None] | None:
        """Take a step with a `damping` relative to the squared error, after `attempt` rejected ones.

        Return `None` if it is rejected too. Otherwise return the model at the new iterate, and the ratio of the actual
        to the predicted reduction. That is `None` if the reduction is at the level of round-off.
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
