"""The graph and its gradient as a C function, which nutpie calls without Python's lock.

Numba caches it on disk under a key made from the graph's source, so that a later process need
not build or compile the graph.
"""

import ctypes
import hashlib
import pickle
import threading
import types
import warnings
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import carray
from numba.extending import intrinsic

from dualglm.errors import FitError
from dualglm.mcmc.graph import Inputs, Structure, Target
from dualglm.model.families import ObservationEffects
from dualglm.model.ops import NUMPY, Ops

_INTEGER = numba.types.uint64
_DOUBLES = numba.types.CPointer(numba.types.float64)
_DENSITY_SIGNATURE = numba.types.int64(_INTEGER, _DOUBLES, _DOUBLES, _DOUBLES, numba.types.voidptr)
_KEEP_SIGNATURE = numba.types.int64(_INTEGER, _INTEGER, _DOUBLES, _DOUBLES, numba.types.voidptr)
_COUNT = len(Inputs._fields)

_GRAPH_SOURCES = (
    "model/families/*.py", "model/links/*.py", "model/ops.py", "model/outcomes.py",
    "mcmc/compiled.py", "mcmc/geometry.py", "mcmc/graph.py", "mcmc/prior.py",
)  # fmt: skip
_LOCK = threading.Lock()
_graph: Any = None
"""Each copy of `_density` has its own globals, in which this is PyTensor's compiled function."""


def address_table(inputs: Inputs) -> Any:
    """Each input's address and shape. It is valid only while the inputs live."""
    return np.array([[part.ctypes.data, *part.shape, 0][:3] for part in inputs], np.int64)


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], target.get_value_type(_DOUBLES))

    return _DOUBLES(numba.types.int64), generate


@numba.njit
def _matrix(table: Any, index: int) -> Any:
    return carray(_pointer(table[index, 0]), (table[index, 1], table[index, 2]))


@numba.njit
def _vector(table: Any, index: int) -> Any:
    return carray(_pointer(table[index, 0]), (table[index, 1],))


def _density(size: Any, position: Any, gradient: Any, value: Any, addresses: Any) -> int:
    """nutpie's convention: zero for success, and a positive code for a point to reject."""
    t = carray(addresses, (_COUNT, 3), np.int64)
    density, slopes = _graph(
        carray(position, (np.int64(size),)), _matrix(t, 0), _matrix(t, 1), _vector(t, 2),
        _vector(t, 3), _vector(t, 4), _vector(t, 5), _vector(t, 6), _vector(t, 7), _vector(t, 8),
        _vector(t, 9), _vector(t, 10), _vector(t, 11), _vector(t, 12),
    )  # fmt: skip
    total = value[0] = density.item()
    for index in range(len(slopes)):
        gradient[index] = slopes[index]
        total += slopes[index]
    return 0 if np.isfinite(total) else 3


def _keep(size: Any, kept: Any, position: Any, out: Any, addresses: Any) -> int:
    """Store only the leading coordinates: the effects can be recovered without their draws."""
    for index in range(kept):
        out[index] = position[index]
    return 0


def symbolic_inputs() -> tuple[Any, Inputs]:
    import pytensor.tensor as pt

    matrices, vectors = map(pt.dmatrix, Inputs._fields[:2]), map(pt.dvector, Inputs._fields[2:])
    return pt.dvector("position"), Inputs(*matrices, *vectors)


def _compile_graph(structure: Structure) -> Any:
    from dualglm.mcmc.libraries import import_quietly

    pytensor = import_quietly("pytensor")
    pt = import_quietly("pytensor.tensor")
    position, inputs = symbolic_inputs()
    density = structure.log_density(position, inputs, Ops(pt))
    # The formulas are stable as written, and a rewrite into a SciPy function could not be cached.
    mode = pytensor.compile.get_mode("NUMBA").excluding("stabilize")
    with pytensor.config.change_flags(numba__fastmath=False), warnings.catch_warnings():
        # This concerns PyTensor's C backend; Numba has a BLAS of its own.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        function = pytensor.function(
            [position, *inputs],
            [density, pt.grad(density, position)],
            mode=mode,
            on_unused_input="ignore",
        )
    return function.vm.jit_fn


class _Globals(dict[str, Any]):
    """Builds the graph only if Numba looks for it, which it does not when the cache serves."""

    structure: Structure

    def __missing__(self, name: str) -> Any:
        if name != "_graph":
            raise KeyError(name)
        self[name] = _compile_graph(self.structure)
        return self[name]


@cache
def _source_digest() -> bytes:
    package = Path(__file__).parent.parent
    files = sorted(file for pattern in _GRAPH_SOURCES for file in package.glob(pattern))
    versions = metadata.version("pytensor") + metadata.version("scipy")
    source = b"".join(file.read_bytes() for file in files)
    return hashlib.sha256(source + versions.encode()).digest()


def _cached(signature: Any, function: Any, on_disk: bool = True) -> Any:
    try:
        return numba.cfunc(signature, cache=on_disk)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):  # There is no folder that may be written to.
            raise
        return numba.cfunc(signature)(function)


def checked_density(target: Target) -> Any:
    """The compiled function, once it has agreed with numpy: a bad cache must not go unnoticed."""
    position = np.random.default_rng(0).uniform(-0.5, 0.5, target.size)
    gradient = np.empty(target.size)
    value = np.empty(1)
    addresses = address_table(target.inputs)
    with np.errstate(all="ignore"):
        expected = target.structure.log_density(position, target.inputs, NUMPY)
    call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
    for on_disk in (True, False):
        try:
            compile_density = _remembered if _is_built_in(target.structure) else _compiled_density
            function = compile_density(target.structure, on_disk)
        except OSError as error:
            raise FitError(
                f"Compiling needs a home folder that can be written to ({error})."
            ) from None
        except (pickle.UnpicklingError, EOFError):  # The cache is damaged.
            continue
        pointers = [part.ctypes.data for part in (position, gradient, value, addresses)]
        call(function.address)(target.size, *pointers)
        if np.isclose(value[0], expected, rtol=1e-9, atol=1e-3, equal_nan=True):
            return function
    raise FitError(
        f"The compiled log density is {value[0]:.10g} where numpy's is {expected:.10g}, so cannot "
        "be trusted. Use sampler='independence' or sampler='pymc'."
    )


def _is_built_in(structure: Structure) -> bool:
    family = structure.family
    parts = (family.base if isinstance(family, ObservationEffects) else family, family.link)
    # The source of a user's own family or link may change unseen, so is never cached on disk.
    return all(type(part).__module__.startswith("dualglm.") for part in parts)


def _compiled_density(structure: Structure, on_disk: bool) -> Any:
    names = _Globals({name: value for name, value in globals().items() if name != "_graph"})
    names.structure = structure
    function = types.FunctionType(_density.__code__, names)
    key = hashlib.sha256(_source_digest() + repr(structure).encode()).hexdigest()
    function.__qualname__ = f"density_{key[:24]}"
    with _LOCK:
        return _cached(_DENSITY_SIGNATURE, function, on_disk and _is_built_in(structure))


_remembered = cache(_compiled_density)


@cache
def compiled_keep() -> Any:
    return _cached(_KEEP_SIGNATURE, _keep)
