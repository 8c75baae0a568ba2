"""The examples and the code in the docs run, and what the docs say of the package holds."""

import importlib
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pymor.models.examples import transfer_function_delay_example
from pymor.models.iosys import LTIModel
from scipy.io import savemat

import pymor_tl as tl
from pictures import code
from reference import assert_close

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / 'README.md', *sorted((ROOT / 'docs').glob('*.md'))]


def read(page):
    return (ROOT / 'docs' / f'{page}.md').read_text(encoding='utf-8')


def run(arguments, folder):
    """Run Python, and return what it prints."""
    result = subprocess.run([sys.executable, *arguments], cwd=folder, env=os.environ | {'MPLBACKEND': 'Agg'},
                            capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    assert not re.search('AccuracyWarning|DeprecationWarning', result.stderr)
    return result.stdout


@pytest.mark.parametrize('script', sorted((ROOT / 'examples').glob('*.py')), ids=lambda path: path.stem)
@pytest.mark.slow
def test_example(script, tmp_path):
    for extra in re.findall(r'^(?:import|from) (control|ngsolve|skfem)\b', script.read_text(encoding='utf-8'), re.M):
        pytest.importorskip(extra)
    assert run([script], tmp_path)
    assert ('savefig' in script.read_text(encoding='utf-8')) == (tmp_path / f'{script.stem}.png').exists()


@pytest.mark.parametrize('page', [page for page in PAGES if code(page)], ids=lambda path: path.stem)
@pytest.mark.slow
def test_code_runs_and_prints_the_figures_in_its_comments(page, tmp_path):
    # Each print that has a figure in its comment marks its line, so that no other output can be taken for it.
    commented = r'print\((.*# (\d\.\de-\d\d|\d+$))'
    output = run(['-c', re.sub(commented, r"print('figure', \1", code(page), flags=re.M)], tmp_path)
    printed = [float(f'{float(value):.1e}') for value in re.findall(r'^figure (\S+)', output, re.M)]
    assert printed == [float(figure) for _, figure in re.findall(commented, code(page), re.M)]
    shown = re.findall(rf'\(({page.stem}-\w+\.png)\)', page.read_text(encoding='utf-8'))
    assert sorted(shown) == sorted(path.name for path in tmp_path.glob('*.png'))


@pytest.mark.parametrize('page', PAGES, ids=lambda path: path.stem)
def test_links_and_named_examples_exist(page):
    text = page.read_text(encoding='utf-8')
    paths = [page.parent / target for target in re.findall(r'\]\((?!https:)([^)#]+)', text)]
    paths += [ROOT / name for name in re.findall(r'examples/[\w/]+\.py', text)]
    assert [path for path in paths if not path.exists()] == []


def test_every_public_name_is_documented():
    api = (ROOT / 'docs' / 'api.md').read_text(encoding='utf-8')
    for name in tl.__all__:
        assert f':: {name}\n' in api
        assert getattr(tl, name).__doc__
        for method, function in inspect.getmembers(getattr(tl, name), inspect.isfunction):
            assert function.__doc__ or method.startswith('_') or not function.__module__.startswith('pymor_tl')


def test_the_source_of_every_public_name_can_be_shown():
    for name in tl.__all__:
        assert re.search(rf'^(class|def) {name}\b', inspect.getsource(getattr(tl, name)), re.M)


def test_the_changelog_begins_with_this_version():
    changelog = (ROOT / 'docs' / 'changelog.md').read_text(encoding='utf-8')
    assert re.findall(r'^## (\S+)', changelog, re.M)[0] == tl.__version__


@pytest.mark.parametrize('script', sorted((ROOT / 'examples' / 'benchmarks').glob('*.py')), ids=lambda path: path.stem)
@pytest.mark.slow
def test_benchmark_imports_what_this_pymor_has(script):
    assert importlib.import_module(script.stem).__doc__


def test_loewner_peer_of_the_benchmark_works():
    """The benchmark shows a peer's exception as its result, and so would hide a wrong call."""
    fom = transfer_function_delay_example()
    rom = importlib.import_module('sources').loewner(fom, np.linspace(0.05, 20, 100), 12)
    assert tl.h2_error(fom, rom, tl.FrequencyBand(20), relative=True) < 0.01


@pytest.mark.parametrize('dt', [0, 0.1])
def test_the_recipes_for_other_tools_keep_the_model(dt, tmp_path, monkeypatch):
    control = pytest.importorskip('control')
    monkeypatch.chdir(tmp_path)
    from_control, from_scipy, way_back, _ = re.findall(r'```python\n(.*?)```', read('from-matlab'), re.S)
    system = control.tf([1, 0.3], [1, 0.2, 0.5, 0.05], dt)
    point = np.exp(0.7j) if dt else 0.7j
    names = {}
    for recipe, given in (from_control, system), (from_scipy, system.returnScipySignalLTI()[0][0]):
        exec(re.sub(r'^sys = .*', 'sys = given', recipe, flags=re.M), names | {'given': given}, names)
        assert names['fom'].sampling_time == dt
        assert names['fom'].transfer_function.eval_tf(point) == pytest.approx(system(point))

    exec(way_back.replace('(fom, 2)', '(fom, 20)'), names)
    expected = names['rom'].transfer_function.eval_tf(point)
    exec(re.search(r'`(np.savez.*?)`', read('storing'))[1], names | {'np': np})
    stored = LTIModel.from_mat_file('reduced.mat', sampling_time=dt)
    assert stored.transfer_function.eval_tf(point) == pytest.approx(expected)
    for arrays in np.load('rom.npz'), {name: getattr(names['for_scipy'], name) for name in 'ABCD'}:
        assert control.ss(*(arrays[name] for name in 'ABCD'))(point) == pytest.approx(expected.item())
    assert names['for_control'](point) == pytest.approx(expected.item())
    assert names['for_control'].dt == (names['for_scipy'].dt or 0) == dt


@pytest.mark.parametrize('dt', [0, 0.1, True])
def test_the_recipe_for_a_frequency_response_of_python_control(dt):
    control = pytest.importorskip('control')
    system = control.tf([1], [1, 0.5], dt)
    recipe = re.search(r'`(tl.FrequencyData\(frd.*?)`', read('without-matrices'))[1]
    data = eval(recipe, {'tl': tl, 'np': np, 'frd': control.frd(system, np.linspace(0.1, 3, 20))})
    assert tl.FLOptimalReductor(data, data.window).reduce(1).poles() == pytest.approx([-0.5])


@pytest.mark.parametrize('dt', [0, 0.01])
@pytest.mark.usefixtures('quiet')
def test_the_table_for_matlab_runs_on_its_windows(dt, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rates = np.array([1., 2, 4, 9])
    A, B = (np.diag(np.exp(-rates * dt)), (1 - np.exp(-rates * dt)) / rates) if dt else (-np.diag(rates), np.ones(4))
    savemat('model.mat', {'A': 2 * A, 'B': 2 * B[:, None], 'C': np.full((1, 4), 0.4), 'D': [[0.]], 'E': 2 * np.eye(4)})
    page = read('from-matlab')
    fom = eval(re.search(r'`(LTIModel.from_mat_file.*?)`', page)[1], {'LTIModel': LTIModel, 'Ts': dt})
    names = {'tl': tl, 'fom': fom, 'rom': fom, 'dt': dt, 'r': 2, 'W': fom}
    exec(re.findall(r'```python\n(.*?)```', page, re.S)[-1], names)

    # MATLAB's windows hold the same part of the response, whether the model is sampled or not.
    sums = rates[:, None] + rates
    assert_close(tl.gramian(fom, names['interval'], 'c_dense') / (dt or 1), (1 - np.exp(-2 * sums)) / sums, 1e-3)
    omega = np.linspace(1, 5, 2001)
    power = np.mean(np.abs(np.sum(0.4 / (1j * omega[:, None] + rates), axis=1))**2) * 4 / np.pi
    assert tl.h2_norm(fom, names['band'])**2 / (dt or 1) == pytest.approx(power, rel=1e-2)

    steps = np.arange(201) * (1 if dt else 0.01)
    omega = omega[::50] * (dt or 1)
    for recipe in re.findall(r'`((?:tl|band|reductor)\b[^`]*\))`', page[page.index('| MATLAB'):]):
        if 'Passive' in recipe and dt:  # It takes continuous time only.
            continue
        names['data'] = (tl.FrequencyData(omega, fom.transfer_function.freq_resp(omega), sampling_time=dt)
                         if 'band' in recipe else tl.TimeData(steps, tl.impulse_response(fom, steps), sampling_time=dt))
        exec(recipe, names)
    assert names['reductor'].window == names['interval']


@pytest.mark.parametrize('dt', [0, 0.1])
def test_the_recipes_for_a_step_response(dt, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = 0.1 * np.arange(50)
    values = 1 - np.exp(-times)
    np.savetxt('step.csv', np.column_stack([times, values]), delimiter=',')
    recipe = re.findall(r'`(tl.TimeData\(.*?)`', read('without-matrices'))[bool(dt)]
    data = eval(recipe, {'tl': tl, 'np': np, 'values': values, 'dt': dt})
    rom = tl.FHIRKAReductor(data, data.window).reduce(1)
    assert (rom.sampling_time, rom.poles()) == (dt, pytest.approx([np.exp(-dt) if dt else -1]))


def test_the_recipe_for_a_network_of_scikit_rf():
    skrf = pytest.importorskip('skrf')
    hertz = np.linspace(1e8, 1e9, 30)
    network = skrf.Network(frequency=skrf.Frequency.from_f(hertz, unit='Hz'), s=1 / (1 + 1j * hertz / 3e8))
    recipe = re.search(r'`(tl.FrequencyData\(2 .*?)`', read('without-matrices'))[1]
    data = eval(recipe, {'tl': tl, 'np': np, 'network': network})
    assert tl.FLOptimalReductor(data, data.window).reduce(1).poles() == pytest.approx([-2 * np.pi * 3e8])


@pytest.mark.parametrize('dt', [0, 0.1])
def test_the_recipes_in_place_of_the_data_driven_reductors_of_pymor(dt):
    fom = LTIModel.from_matrices(np.diag([-0.5]), np.ones((1, 1)), np.ones((1, 1)), sampling_time=dt)
    omega, steps = np.linspace(0.1, 3, 20), np.arange(1, 30)
    names = vars(tl) | {'tl': tl, 'dt': dt, 'omega': omega, 'values': fom.transfer_function.freq_resp(omega),
                        'band': (0.1, 3), 'steps': steps, 'samples': (-0.5)**(steps - 1), 'window': (1, 29)}
    recipe = re.search(rf'`({"FHIRKA" if dt else "FLOptimal"}Reductor\(tl\..*?)`', read('from-pymor'))[1]
    assert eval(recipe, names).reduce(1).poles() == pytest.approx([-0.5])
