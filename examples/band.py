"""How do I reduce for one frequency band?"""

import matplotlib.pyplot as plt
from pymor.core.logger import set_log_levels
from pymor.models.examples import penzl_example

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
results = tl.compare(penzl_example(), tl.FrequencyBand(80, 220), orders=[6])
print(results)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout='constrained')
results.plot_response(ax=left)
results.plot_error(ax=right)
figure.savefig('band.png', dpi=110)
