"""The memory that is available, and the limits on ports."""

import ctypes
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.models.transfer_function import TransferFunction

import pymor_tl as tl
from pymor_tl._base import memory
from pymor_tl._surrogates.projection.galerkin import KrylovProjection
from reference import lti, random_matrices, response

GIB = 2**30
CAPPED = """
import resource, numpy as np, pymor_tl as tl
from pymor.core.defaults import set_defaults
from pymor.models.transfer_function import TransferFunction
set_defaults({'pymor_tl.settings.limits.max_bytes': 1e12})
resource.setrlimit(resource.RLIMIT_AS, (5 * 2**30, 5 * 2**30))
tl.h2_norm(TransferFunction(300, 300, lambda s: np.diag(1 / (s + np.linspace(1, 3, 300)))), tl.FrequencyBand(10))
"""
linux_only = pytest.mark.skipif(sys.platform != 'linux', reason='It needs the limits of Linux.')


@linux_only
@pytest.mark.parametrize('version', range(2))
def test_a_container_has_its_limit_less_its_usage(tmp_path, monkeypatch, version):
    _, limit, usage, cache = group = memory._CONTROL_GROUPS[version]
    for name, text in (limit, GIB // 4), (usage, GIB // 8), ('memory.stat', f'anon 5\n{cache} {GIB // 16}\n'):
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(memory, '_CONTROL_GROUPS', [(tmp_path, *group[1:])])
    assert memory.available_bytes() == 3 * GIB // 16
    (tmp_path / limit).write_text('max')
    assert GIB // 4 < memory.available_bytes() < np.inf


def test_windows_is_asked_for_its_available_memory(monkeypatch):
    def status(pointer):
        assert pointer.contents.length == 64
        pointer.contents.total = 64 * GIB
        pointer.contents.available = 3 * GIB
        return 1

    monkeypatch.setattr(memory, 'sys', SimpleNamespace(platform='win32'))
    monkeypatch.setattr(ctypes, 'windll', SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status)), False)
    assert memory.usable_bytes() == 2 * GIB


@linux_only
@pytest.mark.slow
def test_refusal_under_a_cap_on_memory():
    result = subprocess.run([sys.executable, '-c', CAPPED], capture_output=True, text=True, check=False)
    assert result.stderr.splitlines()[-1].startswith('ValueError: A rational fit')
    assert 'the available memory allows' in result.stderr


@pytest.mark.parametrize('window', [tl.TimeInterval(1), tl.FrequencyBand(1)], ids=str)
@pytest.mark.parametrize('cls', [tl.PassiveReductor, tl.SecondOrderReductor])
def test_structures_refuse_hundreds_of_ports(cls, window):
    reductor = cls(lti(*random_matrices(0, n=20, m=400, p=400)), window)
    with pytest.raises(ValueError, match=r'400 outputs and 400 inputs.*limits.max_size'):
        reductor.reduce(6)


@pytest.mark.slow
def test_ports_count_for_each_source(limited):
    fom = lti(*random_matrices(0, n=6, m=30, p=30))
    band, points = tl.FrequencyBand(3), np.linspace(0, 3, 40)
    sources = [(fom, band), (TransferFunction(30, 30, fom.transfer_function.tf), band),
               (tl.FrequencyData(points, response(fom, band, points)), band),
               (tl.TimeData(points, tl.impulse_response(fom, points)), tl.TimeInterval(3))]
    for source, window in sources:
        cls = tl.FLBTReductor if window is band else tl.TLBTReductor
        with limited(max_bytes=1e5), pytest.raises(ValueError, match=r'30 outputs.*30 inputs.*limits.max_bytes'):
            cls(source, window).reduce(3)
        assert tl.h2_error(fom, cls(source, window).reduce(6), window, relative=True) < 1e-8


@pytest.mark.parametrize('form', ['modal', 'first order', 'coupled'])
def test_more_resonances_than_the_size_limit_are_refused_early(form, limited, monkeypatch):
    omega = np.linspace(1, 100, 600)
    ports = np.ones((600, 1))
    fom = SecondOrderModel.from_matrices(sps.eye(600), sps.diags(2e-5 * omega), sps.diags(omega**2), ports, ports.T)
    if form == 'first order':
        blocks = sps.kron(sps.diags(omega), np.array([[-2e-5, 1], [-1, -2e-5]]), format='csc')
        fom = LTIModel.from_matrices(blocks, np.ones((1200, 1)), np.ones((1, 1200)))
    if form == 'coupled':
        K = 2500 * sps.diags([-1., 2, -1], [-1, 0, 1], (600, 600), format='csc')
        fom = SecondOrderModel.from_matrices(sps.eye(600), sps.diags(1e-5 * omega), K, np.eye(600, 1), np.eye(1, 600))
    sizes = []
    extend = KrylovProjection.extend
    monkeypatch.setattr(KrylovProjection, 'extend',
                        lambda self, *step: (extend(self, *step), sizes.append(len(self.basis))))
    with limited(max_size=300), pytest.raises(ValueError, match='size limit of 300 vectors'):
        tl.FLBTReductor(fom, (1, 100)).reduce(20)
    assert max(sizes) < 150
