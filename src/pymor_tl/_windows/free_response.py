"""Windows for a system whose last input stands for its initial state."""

from pymor_tl._dense.input_groups import FORCED_INPUTS, INITIAL_STATE
from pymor_tl._windows.discrete_interval import DiscreteImpulseWindow
from pymor_tl._windows.interface import Window
from pymor_tl._windows.interval import ContinuousImpulseWindow
from pymor_tl._windows.step import StepWindow
from pymor_tl._windows.union import IntervalUnion, SumWindow


class StepsAndFreeResponse(SumWindow):
    """The step responses of the model's own inputs, and the impulse response of its initial state."""

    def __init__(self, steps: Window, free: Window) -> None:
        super().__init__(steps.low, steps.high)
        self.time_domain = steps.time_domain
        self.steps = steps
        self.free = free

    def __str__(self) -> str:
        return str(self.steps)

    @property
    def terms(self) -> list[tuple[Window, slice]]:
        return [(self.steps, FORCED_INPUTS), (self.free, INITIAL_STATE)]

    @property
    def hull(self) -> Window:
        return self.steps

    @property
    def input_groups(self) -> list[tuple[Window, slice]]:
        return self.terms


def with_free_response(window: Window) -> Window | None:
    """Return the window that also measures the response to the initial state, or `None` for a band."""
    match window:
        case ContinuousImpulseWindow():
            return window  # The free response is the impulse response of the input E x₀.
        case DiscreteImpulseWindow():
            return DiscreteImpulseWindow(window.low, window.high + 1)  # That impulse response is one step late.
        case StepWindow():
            return StepsAndFreeResponse(window, window.interval)
        case IntervalUnion() if isinstance(window.hull, StepWindow):
            return StepsAndFreeResponse(window, IntervalUnion([piece.interval for piece in window.pieces]))
        case IntervalUnion():
            return IntervalUnion([with_free_response(piece) for piece in window.pieces])
    return None


def forced_response_window(window: Window) -> Window:
    """Return the part of a result of :func:`with_free_response` that measures the model's own inputs."""
    return window.input_groups[0][0]


def free_response_window(window: Window) -> Window:
    """Return the part of a result of :func:`with_free_response` that measures the initial state."""
    return window.input_groups[-1][0]
