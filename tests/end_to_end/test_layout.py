"""The layout of the package, as docs/architecture.md describes it."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pymor_tl as tl

PACKAGE = Path(tl.__file__).parent
LAYERS = ['settings', '_base', '_dense', '_windows', '_algorithms', '_models', '_pencils', '_surrogates', '_problem',
          '_samples', '_structured', '_parametric', '_model_kinds', '_analysis', '_reductors', '_compare', '_stored']
EXTENSIONS = ['_samples', '_structured', '_parametric']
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


def in_layers(layers):
    return [tree for module, tree in TREES.items() if module.partition('.')[2].split('.')[0] in layers]


def classes_of(trees):
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]


def test_the_core_does_not_ask_for_a_class_of_an_extension():
    """It might do so by name, without an import."""
    names = {cls.name for cls in classes_of(in_layers(EXTENSIONS))}
    assert names >= {'MeasuredWindow', 'Oscillators', 'AffineSystem'}
    core = [node for tree in in_layers(LAYERS[:LAYERS.index('_problem') + 1]) for node in ast.walk(tree)]
    assert {node.id for node in core if isinstance(node, ast.Name)} & names == set()
    assert {node.value for node in core if isinstance(node, ast.Constant)} & names == set()


def test_each_title_in_the_source_is_among_the_references():
    references = (Path(__file__).parents[2] / 'docs' / 'references.md').read_text(encoding='utf-8')
    text = ' '.join(' '.join(ast.get_docstring(tree) for tree in TREES.values()).split())
    titles = re.findall(r', (\*[A-Z][^*]+\*)', text)
    assert len(titles) > 10
    assert [title for title in titles if title not in references] == []


def test_no_folder_has_more_than_18_files():
    counts = Counter(path.parent for path in PACKAGE.rglob('*.py'))
    assert {folder.name: count for folder, count in counts.items() if count > 18} == {}


def members_of(cls):
    """Return the public methods, properties, fields and attributes that a class defines."""
    names = {node.name for node in cls.body if isinstance(node, ast.FunctionDef)}
    fields = [part for node in cls.body if isinstance(node, ast.Assign | ast.AnnAssign) for part in ast.walk(node)]
    names |= {node.id for node in fields if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    names |= {node.attr for node in ast.walk(cls) if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
              and ast.unparse(node.value) == 'self'}
    return {name for name in names if not name.startswith('_')}


def test_no_class_defines_more_than_28_public_members():
    members = {cls.name: members_of(cls) for cls in classes_of(TREES.values())}
    assert members['Window'] >= {'low', 'requires_stability', 'is_band', 'covers'}
    assert {name: len(names) for name, names in members.items() if len(names) > 28} == {}
