"""The layout of the package, as docs/architecture.md describes it."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pymor_tl as tl

PACKAGE = Path(tl.__file__).parent
LAYERS = ['settings', '_base', '_dense', '_windows', '_algorithms', '_models', '_pencils', '_surrogates', '_problem',
          '_parametric', '_reductors', '_analysis', '_compare', '_stored']
TREES = {'.'.join(path.relative_to(PACKAGE.parent).with_suffix('').parts).removesuffix('.__init__'):
         ast.parse(path.read_text(encoding='utf-8')) for path in PACKAGE.rglob('*.py')}


def imported_by(module):
    """Return the package's modules that a module imports anywhere, also in functions and under `TYPE_CHECKING`."""
    names = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f'{module} has a relative import'
            names |= {node.module, *(f'{node.module}.{alias.name}' for alias in node.names)}
    return names & TREES.keys()


def test_there_is_no_circle_of_imports():
    graph = {module: imported_by(module) for module in TREES}
    assert graph['pymor_tl._dense.system'] >= {'pymor_tl._dense.exponential'}
    order = list(TopologicalSorter(graph).static_order())  # A circle raises a CycleError that lists its modules.
    assert len(order) == len(TREES)


def test_each_layer_imports_earlier_ones_alone():
    for module in TREES.keys() - {'pymor_tl'}:
        allowed = LAYERS[:LAYERS.index(module.split('.')[1]) + 1]
        assert [name for name in imported_by(module) if name.split('.')[1] not in allowed] == [], module


def test_no_two_files_or_classes_share_a_name():
    files = Counter(path.name for path in PACKAGE.rglob('*.py') if path.name != '__init__.py')
    classes = Counter(node.name.lstrip('_') for tree in TREES.values() for node in ast.walk(tree)
                      if isinstance(node, ast.ClassDef))
    assert [name for name, count in (files + classes).items() if count > 1] == []
