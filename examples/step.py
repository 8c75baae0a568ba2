"""How do I reduce for a step from a nonzero state? Choose a step window, and give the model its initial data."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sps
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})

# A rod with a hot spot. Its left end is set to the input at t = 0, and the sensor sits in the middle.
n, end, steps = 500, 0.3, 600
x = np.arange(1, n + 1) / (n + 1)
A = (n + 1)**2 * sps.diags([1., -2., 1.], [-1, 0, 1], (n, n), format='csc')
fom = LTIModel.from_matrices(A, (n + 1)**2 * np.eye(n, 1), np.eye(1, n, n // 2), T=end,
                             time_stepper=ImplicitEulerTimeStepper(steps), initial_data=3 * np.exp(-200 * (x - 0.7)**2))

roms = {'FHIRKA for steps': tl.FHIRKAReductor(fom, tl.TimeInterval(end, input='step')).reduce(5, match_dc=True),
        "pyMOR's BT": BTReductor(fom).reduce(5)}

times, expected = np.linspace(0, end, steps + 1), fom.output(input=[1])[0]
plt.plot(times, expected, color='0.3', linewidth=3, label='full model')
for label, rom in roms.items():
    output = rom.output(input=[1])[0]
    plt.plot(times, output, linewidth=1.2, label=label)
    print(f'{label}: the output is off by up to {np.abs(output - expected).max():.1e}')
plt.gca().set(xlabel='time', ylabel='temperature in the middle', ylim=(-0.1, 0.9))
plt.legend()
plt.savefig('step.png')
