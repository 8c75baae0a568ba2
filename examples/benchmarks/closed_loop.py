"""Which reduced models give a stable loop with the full one? The controller is that of examples/predictive_control.py.

    python examples/benchmarks/closed_loop.py [DATA_FOLDER]

The cases are five orders of each of three models. The excess cost is their geometric mean.
"""

import runpy
import warnings
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from pymor.core.logger import set_log_levels

from models import argument_parser, available
from outside import CASES, new_model

EFFORTS = 1e-3, 3e-2, 1  # The cost of the input, from an aggressive controller to a gentle one.

if __name__ == '__main__':
    folder = argument_parser(__doc__).parse_args().folder
    set_log_levels({'pymor': 'ERROR', 'pymor_tl': 'ERROR'})
    warnings.simplefilter('ignore')
    example = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / 'predictive_control.py')))
    results = defaultdict(list)
    for name, horizon, orders in available(folder, CASES):
        fom = new_model(folder, name)
        plant = example.sampled(fom, horizon)
        for order in orders:
            models = {method: example.sampled(reduce(), horizon)
                      for method, reduce in example.reductions(fom, horizon, order).items()}
            for method, model in models.items():
                radii = [example.spectral_radius(plant, model, effort) for effort in EFFORTS]
                results[method].append([example.excess_cost(plant, model), *radii])
        print(f'{name} with its own controller:', [example.spectral_radius(plant, plant, effort) for effort in EFFORTS])
    for method, rows in results.items():
        costs, *radii = np.transpose(rows)
        loops = ', '.join(f'{np.count_nonzero(each >= 1)} up to {each.max():.3f}' for each in radii)
        print(f'{method}: excess cost {np.exp(np.log(costs).mean()):.1e}; unstable of {len(costs)} loops: {loops}')
