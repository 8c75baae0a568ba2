"""The two-sided iteration, followed by the best `B` and `C` for its `A`."""

from pymor.models.iosys import LTIModel

from pymor_tl._base.arguments import check_choice
from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._methods.hmor import MAX_SWEEPS, hmor
from pymor_tl._methods.irka import Options
from pymor_tl._reductors.iterative import FixedPointReductor
from pymor_tl._reductors.start import StartLike
from pymor_tl._windows.public import FrequencyBand, TimeInterval


class _HMORReductor(FixedPointReductor):

    @entry_point
    def reduce(self, rom0_params: StartLike, tol: float = 1e-4, maxit: int = 100, num_prev: int = 1,
               projection: str = 'orth', conv_crit: str = 'sigma', compute_errors: bool = False) -> LTIModel:
        """Return a model that meets the conditions on `B` and `C`.

        The arguments steer the iteration, as in :meth:`TLIRKAReductor.reduce`. The result is no projection, and is
        the same for each `projection`.
        """
        check_choice(projection, 'projection', ('orth', 'biorth'))
        options = Options(tol, maxit, num_prev, conv_crit)
        rom, result = self._iterate(hmor, rom0_params, options, compute_errors, orthonormal=False)
        if not result.settled:
            self.converged = False
            warn(f'The alternation of B and C did not converge in {MAX_SWEEPS} sweeps: the last changed the response '
                 f'by a relative {result.last_change:.1e}.')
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
