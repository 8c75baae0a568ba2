"""The two-sided iteration on a window, which solves Sylvester equations in place of diagonalizing."""

from pymor.models.iosys import LTIModel

from pymor_tl._base.arguments import check_choice
from pymor_tl._base.runtime import entry_point
from pymor_tl._methods.irka import Options
from pymor_tl._methods.tsia import tsia
from pymor_tl._reductors.iterative import FixedPointReductor
from pymor_tl._reductors.start import StartLike
from pymor_tl._windows.public import FrequencyBand, TimeInterval


class _TSIAReductor(FixedPointReductor):

    @entry_point
    def reduce(self, rom0_params: StartLike, tol: float = 1e-4, maxit: int = 100, num_prev: int = 1,
               projection: str = 'orth', conv_crit: str = 'sigma', compute_errors: bool = False) -> LTIModel:
        """Return the fixed point of the iteration. The arguments are as in :meth:`TLIRKAReductor.reduce`."""
        check_choice(projection, 'projection', ('orth', 'biorth'))
        options = Options(tol, maxit, num_prev, conv_crit)
        return self._iterate(tsia, rom0_params, options, compute_errors, orthonormal=projection == 'orth')[0]


class TLTSIAReductor(_TSIAReductor):
    """The time-limited two-sided iteration (TL-TSIA), in place of pyMOR's `TSIAReductor`.

    It has the fixed points of :class:`TLIRKAReductor`, but needs no diagonalizable reduced model. The arguments are
    those of :class:`TLBTReductor`.
    """

    _window_type = TimeInterval


class FLTSIAReductor(_TSIAReductor):
    """The frequency-limited two-sided iteration: :class:`TLTSIAReductor` with a :class:`FrequencyBand`."""

    _window_type = FrequencyBand
