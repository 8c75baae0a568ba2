"""The two-sided iteration, followed by the best `B` and `C` for its `A`."""

from pymor.models.iosys import LTIModel

from pymor_tl._base.arguments import check_choice
from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.modes import Modes
from pymor_tl._dense.system import System
from pymor_tl._fit.optimum import best_directions
from pymor_tl._reductors.fixed_point import Options
from pymor_tl._reductors.iterative import IterativeReductor
from pymor_tl._reductors.start import StartLike
from pymor_tl._reductors.tsia import sylvester_basis
from pymor_tl._windows.balancing import Reduction
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import FrequencyBand, TimeInterval
from pymor_tl._windows.regression import best_inputs, best_outputs, with_best_bases

_SWEEPS = 100


def _alternate(system: System, rom: System, window: Window, error: float) -> tuple[System, float]:
    """Fit `C` and `B` in turn. Also return how far the last fit moved the response."""
    size = window.norm(system)
    # Alternation alone can take thousands of sweeps, so Newton's method goes ahead where the poles are distinct.
    modes = best_directions(system, window, Modes.of(rom), error / size)
    if modes and window.trial_distance(system, ahead := modes.to_system()) <= error:
        rom = ahead
    for _ in range(_SWEEPS):
        half_way = best_outputs(system, rom, window)
        rom = best_inputs(system, half_way, window)
        if (moved := window.distance(half_way, rom) / size) < 1e-11:
            break
    return rom, moved


class _HMORReductor(IterativeReductor):

    @entry_point
    def reduce(self, rom0_params: StartLike, tol: float = 1e-4, maxit: int = 100, num_prev: int = 1,
               projection: str = 'orth', conv_crit: str = 'sigma', compute_errors: bool = False) -> LTIModel:
        """Return a model that meets the conditions on `B` and `C`.

        The arguments steer the iteration, as in :meth:`TLIRKAReductor.reduce`. The result is no projection, and is
        the same for each `projection`.
        """
        check_choice(projection, 'projection', ('orth', 'biorth'))
        window, moved = self._domain, [0.]

        def refit(system: System, result: Reduction) -> Reduction:
            rom, moved[0] = _alternate(system, result.projection.rom, window, result.error)
            refitted = Reduction(with_best_bases(system, rom, window), window.distance(system, rom))
            return refitted if refitted.error <= result.error * (1 + 1e-6) else result

        options = Options(tol, maxit, num_prev, conv_crit)
        rom = self._iterate(rom0_params, sylvester_basis, options, compute_errors, False, refit)
        if moved[0] > 1e-8:
            self.converged = False
            warn(f'The alternation of B and C did not converge in {_SWEEPS} sweeps: the last changed the response by '
                 f'a relative {moved[0]:.1e}.')
        return rom


class TLHMORReductor(_HMORReductor):
    """TLHMOR of Zulfiqar, Sreeram and Du, completed so that it meets two of the three optimality conditions.

    The paper's iteration alone does not. So its `A` is then held, and `B` and `C` are fitted in turn. The arguments
    are those of :class:`TLBTReductor`.
    """

    _window_type = TimeInterval


class FLHMORReductor(_HMORReductor):
    """FLHMOR: :class:`TLHMORReductor` with a :class:`FrequencyBand` as its window."""

    _window_type = FrequencyBand
