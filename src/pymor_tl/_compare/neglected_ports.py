"""The note in a comparison about an input or output whose error is far above the total relative error."""

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._analysis.norms import channel_errors
from pymor_tl._base.messages import collected_warnings
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.linalg import row_norms
from pymor_tl._model_kinds import checked_models
from pymor_tl._windows.public import PublicWindow

_FAR_WORSE = 10  # A port is noted if its relative error is this many times the total.
_NEGLIGIBLE = 1e-8  # A smaller relative error is never noted.


@entry_point
def neglected_ports(fom: LTIModel, rom: LTIModel, window: PublicWindow, mu: Mu, total: float) -> list[str]:
    """Return a note for the worst output and for the worst input, if they are far above the relative `total`."""
    if fom.dim_input == fom.dim_output == 1:
        return []
    weighting, mu, models = checked_models(window, mu, fom=fom, rom=rom)
    with collected_warnings():  # No figure of the table depends on the accuracy of these.
        errors, norms = channel_errors(weighting, mu, models, _largest_port)
    notes = []
    for side, own_errors, own_norms in ('output', errors, norms), ('input', errors.T, norms.T):
        sizes = row_norms(own_norms)
        relative = np.where(sizes > 0, row_norms(own_errors) / sizes, 0)
        if relative.max() > max(_FAR_WORSE * total, _NEGLIGIBLE):
            notes.append(f'The relative error of {side} {relative.argmax()} is {relative.max():.1e}. If that matters, '
                         f"use window.weighted({side}s='equal').")
    return notes


def _largest_port(figures: np.ndarray) -> float:
    return float(row_norms(figures).max())
