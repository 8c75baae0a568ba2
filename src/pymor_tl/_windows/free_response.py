"""Windows for a system whose last input stands for its initial state."""

from pymor_tl._dense.input_groups import FORCED_INPUTS, INITIAL_STATE
from pymor_tl._windows.all_time import WindowWithOutside
from pymor_tl._windows.discrete_interval import DiscreteImpulseWindow
from pymor_tl._windows.interface import Window
from pymor_tl._windows.interval import ContinuousImpulseWindow
from pymor_tl._windows.step import StepWindow
from pymor_tl._windows.union import SumWindow, UnionWindow
from pymor_tl._windows.weighted import WeightedUnion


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
    def unweighted(self) -> Window:
        is_plain = self.steps.unweighted is self.steps
        return self if is_plain else StepsAndFreeResponse(self.steps.unweighted, self.free.unweighted)

    @property
    def input_groups(self) -> list[tuple[Window, slice]]:
        return self.terms


def with_free_response(window: Window) -> Window | None:
    """Return the window that also measures the response to the initial state, or `None` for a band."""
    match window:
        case WindowWithOutside() if not window.is_band:
            return WindowWithOutside(with_free_response(window.inside), window.outside)  # type: ignore[arg-type]
        case WeightedUnion() if isinstance(window.hull, DiscreteImpulseWindow):
            raise NotImplementedError('In discrete time, an initial state does not work with a time weight or with '
                                      "scale='log' on the impulse response. Pass initial_weight=0.")
        case WeightedUnion() if isinstance(window.hull, ContinuousImpulseWindow):
            return window
        case ContinuousImpulseWindow():
            return window  # The free response is the impulse response of the input E x₀.
        case DiscreteImpulseWindow():
            return DiscreteImpulseWindow(window.low, window.high + 1)  # That impulse response is one step late.
        case StepWindow():
            return StepsAndFreeResponse(window, window.interval)
        case UnionWindow() if isinstance(window.hull, StepWindow):
            return StepsAndFreeResponse(window, window.map(lambda piece: piece.interval))
        case UnionWindow(is_band=False):
            return window.map(with_free_response)
    return None


def forced_response_window(window: Window) -> Window:
    """Return the part of a result of :func:`with_free_response` that measures the model's own inputs."""
    return window.input_groups[0][0]


def free_response_window(window: Window) -> Window:
    """Return the part of a result of :func:`with_free_response` that measures the initial state."""
    return window.input_groups[-1][0]
