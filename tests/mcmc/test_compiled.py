"""The compiled sampler: its cache, its check against numpy, and Ctrl-C."""

import os
import signal
import subprocess
import sys

import pytest

import dualglm as dg
from dualglm.mcmc.libraries import import_quietly
from tests.helpers import ROOT, cells, mcmc


def run_python(code, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        stdout=subprocess.PIPE,
        text=True,
        env={**os.environ, **environment},
    )


def test_a_new_process_reuses_the_compiled_code_on_data_of_another_size():
    mcmc(cells())
    code = """
import dualglm as dg, dualglm.mcmc.compiled
dualglm.mcmc.compiled._compile_graph = None
print(len(dg.fit(dg.Spec('y ~ 1', {'y': [3, 4]}, family='poisson'), 'mcmc').draws))
"""
    assert run_python(code).communicate(timeout=300)[0].strip() == "4000"


def test_compiled_code_that_disagrees_with_numpy_is_not_used(monkeypatch):
    from dualglm.mcmc import compiled
    from dualglm.mcmc.graph import Structure

    poisson = compiled._compiled_density(Structure(cells()._family, False), True)
    monkeypatch.setattr(compiled, "_remembered", lambda *_: poisson)
    with pytest.raises(dg.FitError, match="cannot be trusted"):
        mcmc(cells(family="exponential"))


def test_every_source_in_the_caches_key_exists():
    from dualglm.mcmc.compiled import _GRAPH_SOURCES

    assert all(list((ROOT / "dualglm").glob(pattern)) for pattern in _GRAPH_SOURCES)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_ctrl_c_raises_and_returns_no_fit(sampler):
    code = f"""
import signal, threading, dualglm as dg
signal.signal(signal.SIGINT, signal.default_int_handler)
spec = dg.Spec('y ~ 1', {{'y': [3, 4]}}, family='poisson')
options = dict(sampler={sampler!r}, cores=1, chains=2)
dg.fit(spec, 'mcmc', **options)
threading.Timer(3, print, ['sampling'], dict(flush=True)).start()
try:
    dg.fit(spec, 'mcmc', tune=5_000_000, **options)
except KeyboardInterrupt:
    print('interrupted')
"""
    with run_python(code) as process:
        try:
            assert process.stdout.readline().strip() == "sampling"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=120)[0].strip() == "interrupted"
        finally:
            process.kill()


def test_pymcs_sampler_needs_no_main_guard_where_processes_are_spawned(tmp_path):
    (script := tmp_path / "script.py").write_text("""
import multiprocessing, dualglm as dg
multiprocessing.set_start_method('spawn')
spec = dg.Spec('y ~ 1', {'y': [3, 4]}, family='poisson')
print(len(dg.fit(spec, 'mcmc', sampler='pymc', chains=2, cores=2, draws=50, tune=50).draws))
""")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=200)
    assert done.stdout.split() == ["100"], done.stderr


def test_a_failure_within_pymc_is_not_called_an_interrupt(monkeypatch):
    def fail(*_, **__):
        raise ValueError("bad energy")

    monkeypatch.setattr(import_quietly("pymc"), "sample", fail)
    with pytest.raises(dg.FitError, match="bad energy"):
        mcmc(cells(), sampler="pymc")
