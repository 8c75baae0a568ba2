"""Which reduced models give a stable loop with the full one? The controller is that of examples/predictive_control.py.

    python examples/benchmarks/closed_loop.py [DATA_FOLDER]

The cases are five orders of each of three models.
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
            for method, reduce in example.reductions(fom, horizon, order).items():
                model = example.sampled(reduce(), horizon)
                results[method].append([example.excess_cost(plant, model), example.spectral_radius(plant, model)])
    for method, rows in results.items():
        costs, radii = np.transpose(rows)
        print(f'{method}: excess cost {np.exp(np.log(costs).mean()):.1e} in the geometric mean, '
              f'{np.count_nonzero(radii >= 1)} of {len(radii)} loops unstable, largest radius {radii.max():.4f}')
