import gc
import os
from collections import defaultdict
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import settings
from pymor.core.defaults import set_defaults
from pymor.core.logger import set_log_levels
from threadpoolctl import threadpool_limits

from covering import covering_subset, levels
from models import MissingFileError
from pymor_tl.settings import limits
from reference import embedded, lti

settings.register_profile('seeded', derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile('seeded')
set_log_levels({'pymor': 'ERROR'})
# Parallel workers would only get in each other's way, and so would the examples that they start.
if 'PYTEST_XDIST_WORKER' in os.environ:
    os.environ['OPENBLAS_NUM_THREADS'] = '1'
    threadpool_limits(1)


@pytest.fixture(scope='session')
def data():
    """The folder with the benchmark models, if there is one."""
    return os.environ.get('PYMOR_TL_DATA')


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test whose model is not in the data folder."""
    try:
        return (yield)
    except MissingFileError as error:
        pytest.skip(f'{error} PYMOR_TL_DATA names the folder.')


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the cases of each test as slow that a covering subset of its parameters leaves out."""
    products = defaultdict(list)
    for item in items:
        if hasattr(item, 'callspec') and not item.get_closest_marker('slow'):
            products[item.path, item.originalname].append(item)
    for product in products.values():
        chosen = covering_subset([levels(item) for item in product])
        for index, item in enumerate(product):
            if index not in chosen:
                item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Keep the garbage collector from scanning the modules and the collected tests again and again."""
    gc.freeze()


@pytest.fixture(params=['dense', 'compressed'])
def build(request):
    """Makes a model from matrices: as it is, or inside a large sparse model with the same response."""
    return lti if request.param == 'dense' else embedded


@pytest.fixture
def quiet():
    """The floating-point settings under which the public functions call the private ones."""
    with np.errstate(all='ignore'):
        yield


@pytest.fixture
def limited():
    """A context manager that changes the size limits."""
    @contextmanager
    def change(**values):
        before = limits()._asdict()
        set_defaults({f'pymor_tl.settings.limits.{name}': value for name, value in values.items()})
        try:
            yield
        finally:
            set_defaults({f'pymor_tl.settings.limits.{name}': before[name] for name in values})
    return change
