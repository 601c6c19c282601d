"""The model's log density and gradient, compiled once for each form of model."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph import clone_replace, rewrite_graph
from pytensor.graph.traversal import graph_inputs

from qlbayes.bayes import ops
from qlbayes.bayes.model import Built

_COMPILED: dict[str, tuple[Callable[..., Any], list[str]]] = {}
_LOCK = threading.Lock()  # PyTensor's compiler is not thread-safe


def recorded(built: Built) -> list[str]:
    """The variables whose draws are kept."""
    names = ["beta", *built.sizes, "field"]
    return [n for n in names if n in built.model.named_vars and n not in ("field_z", "nugget_z")]


def log_density(built: Built) -> Callable[[np.ndarray], tuple[Any, ...]]:
    """A function of NUTS's point: the log density, its gradient, then the recorded variables."""
    with _LOCK, _quiet_compiler():
        if built.form not in _COMPILED:
            if len(_COMPILED) >= 32:
                del _COMPILED[next(iter(_COMPILED))]
            _COMPILED[built.form] = _compile(built)
        function, inputs = _COMPILED[built.form]
    model = built.model
    roots = [*model.basic_RVs, *model.deterministics, *built.likelihood]
    shared = {v.name: v for v in graph_inputs(roots) if isinstance(v, SharedVariable)}
    data = [np.cumsum([0, *built.sizes.values()]), built.centre, built.root.T.copy()]
    data += [np.asarray(shared[name].get_value(borrow=True), order="C") for name in inputs]
    with _quiet_compiler():
        function(np.zeros(sum(built.sizes.values())), *data)  # Numba compiles on the first call
    return lambda x: function(x, *data)


@contextmanager
def _quiet_compiler() -> Iterator[None]:
    """PyTensor 2 warns of its C back end, which is not used, and of the layout of tiny arrays."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        warnings.filterwarnings("ignore", "The `broadcastable` keyword")
        warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
        yield


def _compile(built: Built) -> tuple[Callable[..., Any], list[str]]:
    model = built.model
    point, ends, centre, root = pt.dvector(), pt.lvector(), pt.dvector(), pt.dmatrix()
    values = [model.rvs_to_values[model[name]] for name in built.sizes]
    # One loop stands in for PyMC's likelihood, which takes several exponentials a row.
    wanted = [ops.likelihood(*built.likelihood)[0][0], *(model[name] for name in recorded(built))]
    likelihood, *kept = model.replace_rvs_by_values(wanted)
    # Rewriting all together merges what they share, so that the field is built only once.
    rewrites = ["canonicalize", "stabilize", "local_remove_check_parameter"]
    logp, *kept = rewrite_graph([model.logp(model.free_RVs) + likelihood, *kept], include=rewrites)
    gradients = [pt.atleast_1d(gradient) for gradient in pt.grad(logp, values)]
    count = sum(name not in ("field_z", "nugget_z") for name in built.sizes)
    whitened = ops.affine_back(pt.concatenate(gradients[:count]), root)
    outputs = [logp, pt.concatenate([whitened, *gradients[count:]]), *map(pt.atleast_1d, kept)]

    shared = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable)]
    swaps = {v: v.type(name=v.name) for v in shared}
    parameters = ops.affine(point, centre, root)
    for k, value in enumerate(values):
        source = parameters if k < count else point
        swaps[value] = source[ends[k] : ends[k + 1]] if value.ndim else source[ends[k]]
    inputs = [point, ends, centre, root, *(swaps[v] for v in shared)]
    lazy = compile_graph(inputs, clone_replace(outputs, swaps), mode="NUMBA").vm.jit_fn
    function = numba.jit(**lazy.targetoptions | {"nogil": True})(lazy.py_func)  # chains are threads
    with suppress(RuntimeError):  # PyTensor cannot name every graph for its cache
        function.enable_caching()
    return function, [v.name for v in shared]
