"""Reduce Penzl's model for the first 0.1 seconds, compare with pyMOR's reductors, and save a plot."""

import warnings

import matplotlib.pyplot as plt
from pymor.core.logger import set_log_levels
from pymor.models.examples import penzl_example

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
warnings.filterwarnings('ignore', 'Input has data type', FutureWarning)  # from inside penzl_example
fom, window = penzl_example(), 0.1

rom = tl.FHIRKAReductor(fom, window).reduce(10)  # in place of IRKAReductor(fom).reduce(10)
print(f'{fom.order} states reduced to {rom.order}: the relative error on [0, {window}] is '
      f'{tl.h2_error(fom, rom, window, relative=True):.2e}\n', flush=True)

results = tl.compare(fom, window, orders=[8, 10, 12, 14])
print(results)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout='constrained')
results.plot(ax=left).set_title(f"Penzl's model on [0, {window}]")
results.plot_error(order=12, ax=right).set_title('Error of the impulse response at order 12')
figure.savefig('quickstart.png', dpi=110)
print('\nSaved quickstart.png')
