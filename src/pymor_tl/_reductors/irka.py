"""The iterative rational Krylov algorithm on a window."""

from pymor.models.iosys import LTIModel

from pymor_tl._base.arguments import check_choice
from pymor_tl._base.runtime import entry_point
from pymor_tl._methods.irka import Options, irka
from pymor_tl._reductors.iterative import FixedPointReductor
from pymor_tl._reductors.start import StartLike
from pymor_tl._windows.public import FrequencyBand, TimeInterval


class _IRKAReductor(FixedPointReductor):

    @entry_point
    def reduce(self, rom0_params: StartLike, tol: float = 1e-4, maxit: int = 100, num_prev: int = 1,
               force_sigma_in_rhp: bool = False, projection: str = 'orth', conv_crit: str = 'sigma',
               compute_errors: bool = False) -> LTIModel:
        """Return the fixed point of the iteration. Where there is none, warn and return the best iterate.

        The history is left in `sigma_list`, `b_list`, `c_list`, `conv_crit`, `errors` and `converged`.

        Parameters
        ----------
        rom0_params
            The start, in one of four forms. An order stands for the balanced truncation of that order. An array holds
            interpolation points, which are the mirror images of the poles. A dict holds points `'sigma'` and
            directions `'b'` and `'c'`, with one row per point. A reduced `LTIModel` is taken as it is. As in pyMOR, a
            conjugate pair takes the directions of its point above the real axis.
        tol
            The tolerance of the convergence criterion.
        maxit
            The largest number of iterations.
        num_prev
            With how many earlier iterates each one is compared.
        force_sigma_in_rhp
            Whether to interpolate at unstable poles themselves, not at their mirror images.
        projection
            `'orth'` for orthonormal `V` and `W`, unless these would cost accuracy; `'arnoldi'` is the same, for one
            input and one output. `'biorth'` for `Wᵀ E V = I`.
        conv_crit
            `'sigma'` for the relative change of the points, `'h2'` for the relative windowed distance of iterates.
        compute_errors
            Whether to fill `errors` with the relative windowed error of each iterate.
        """
        check_choice(projection, 'projection', ('orth', 'biorth', 'arnoldi'))
        if projection == 'arnoldi' and (self.fom.dim_input, self.fom.dim_output) != (1, 1):
            raise ValueError("projection='arnoldi' needs one input and one output. Use 'orth'.")
        options = Options(tol, maxit, num_prev, conv_crit, force_sigma_in_rhp)
        return self._iterate(irka, rom0_params, options, compute_errors, orthonormal=projection != 'biorth')[0]


class TLIRKAReductor(_IRKAReductor):
    """Time-limited IRKA, in place of pyMOR's `IRKAReductor`. The result is near an optimum, and may be unstable.

    This is LT-IRKA of Das, Krishnaswamy and Majhi, TL-IRKA of Goyal and Redmann and, with `projection='biorth'`,
    TLITIA of Zulfiqar, Sreeram and Du. The arguments are those of :class:`TLBTReductor`.
    """

    _window_type = TimeInterval


class FLIRKAReductor(_IRKAReductor):
    """Frequency-limited IRKA (FLITIA): :class:`TLIRKAReductor` with a :class:`FrequencyBand` as its window."""

    _window_type = FrequencyBand
