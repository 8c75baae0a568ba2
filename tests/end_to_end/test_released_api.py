"""Programs written against a release keep working. `stored/` holds the signatures of each."""

import ast
import inspect
from pathlib import Path

import pytest
from pymor.models.examples import heat_equation_1d_example

import pymor_tl as tl
from pymor_tl.settings import limits
from reference import lti, random_matrices, up_to


def signature(function):
    parameters = [parameter.replace(annotation=inspect.Parameter.empty)
                  for parameter in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def signatures():
    """Yield a line for each public function, method and attribute, also of the objects that the package returns."""
    fom = lti(*random_matrices(1))
    results = tl.compare(fom, 1, [2], [tl.TLBTReductor])
    objects = {'Comparison': results, 'Row': results[0], 'OptimalityReport': tl.optimality(fom, results[0].rom, 1),
               'WindowUnion': tl.TimeInterval(1) | tl.TimeInterval(2, 3),
               'WeightedWindow': tl.TimeInterval(1).weighted(inputs='equal'),
               'FrequencyData': tl.FrequencyData([0, 1], [1, 2]), 'TimeData': tl.TimeData([0, 1], [1, 2]),
               'ParametricReductor': tl.ParametricReductor(heat_equation_1d_example(0.2), 1, [1, 2])}
    yield f'limits{signature(limits)}'
    for name in tl.__all__[:tl.__all__.index('Comparison')]:  # The others are the types that calls return.
        member = getattr(tl, name)
        if name == 'AccuracyWarning':
            yield f'{name} < {member.__base__.__name__}'
            continue
        yield f'{name}{signature(member)}'
        if inspect.isclass(member) and name not in objects:
            objects[name] = member(fom, up_to(1, member)) if name.endswith('Reductor') else member(0.1)
        if inspect.isclass(member):
            yield from (f'{name} < {base.__name__}' for base in member.__mro__ if base.__module__.startswith('pymor.r'))
    for name, instance in objects.items():
        ours = [cls for cls in type(instance).__mro__ if cls.__module__.startswith('pymor_tl')]
        members = {*vars(instance), *(member for cls in ours for member in vars(cls))}
        for member in sorted(member for member in members if not member.startswith('_')):
            value = getattr(instance, member)
            yield f'{name}.{member}{signature(value) if inspect.ismethod(value) else ""}'


def parameters(line):
    """Return the positional and the keyword-only parameters of a line, each with its default."""
    arguments = ast.parse(f'def f{line[line.index("("):]}: pass').body[0].args
    defaults = [None] * (len(arguments.args) - len(arguments.defaults)) + arguments.defaults
    return [[(argument.arg, default and ast.unparse(default)) for argument, default in zip(*pair, strict=True)]
            for pair in ((arguments.args, defaults), (arguments.kwonlyargs, arguments.kw_defaults))]


@pytest.fixture(scope='module')
def current():
    return {line.split('(')[0]: line for line in signatures()}


@pytest.mark.parametrize('release', ['b07f7cd', '0ff85e9', 'bdf261a', '08b8958'])
def test_released_names_are_still_there_and_take_the_same_calls(current, release):
    released = (Path(__file__).parent / 'stored' / f'{release}.txt').read_text(encoding='utf-8').splitlines()
    assert [line for line in released if line.split('(')[0] not in current] == []
    for line in (line for line in released if '(' in line):
        old_positional, old_keywords = parameters(line.replace('stable=False', 'stable=None'))  # See the changelog.
        positional, keywords = parameters(current[line.split('(')[0]])
        assert positional[:len(old_positional)] == old_positional, line
        assert set(old_keywords) <= set(keywords), line
        added = set(positional + keywords) - set(old_positional + old_keywords)
        assert all(default is not None for _, default in added), line
