"""The one file that knows how versions of ArviZ, PyMC and nutpie differ."""

import warnings
from collections.abc import Callable
from importlib import import_module, metadata
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError

_NUTPIE_STATISTICS = {
    "diverging": "diverging", "energy": "energy", "step_size": "step_size", "n_steps": "n_steps",
    "depth": "tree_depth", "mean_tree_accept": "acceptance_rate",
}  # fmt: skip


def import_quietly(name: str) -> Any:
    with warnings.catch_warnings():
        # ArviZ 0.x announces its own successor on the first import of each day.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            return import_module(name)
        except OSError as error:
            raise FitError(
                f"{name} cannot start ({error}), since it keeps files in the home folder. Set the "
                "environment variable HOME to a folder that can be written to."
            ) from error


def array_statistics() -> Any:
    """ArviZ's functions on bare arrays, which agree across its versions."""
    return import_quietly("arviz_stats.base").array_stats


def _arviz_is_new() -> bool:
    return not metadata.version("arviz").startswith("0.")


def inference_data(
    groups: dict[str, dict[str, Any]], coords: dict[str, Any], dims: dict[str, list[str]]
) -> Any:
    arviz = import_quietly("arviz")
    if _arviz_is_new():
        return arviz.from_dict(groups, coords=coords, dims=dims)
    known = {name: group for name, group in groups.items() if name != "log_prior"}
    data = arviz.from_dict(**known, coords=coords, dims=dims)
    if "log_prior" in groups:
        data.add_groups(log_prior=groups["log_prior"])
    return data


def arviz_figure(kind: str, draws: dict[str, Floats]) -> Any:
    """ArviZ's "trace" or "rank" plot of chains × draws, as a matplotlib figure."""
    arviz = import_quietly("arviz")
    data = inference_data({"posterior": draws}, {}, {})
    plot = getattr(arviz, f"plot_{kind}")
    if _arviz_is_new():
        return plot(data, backend="matplotlib").viz["figure"].item()
    figure = np.ravel(plot(data))[0].figure
    figure.set_layout_engine("constrained")
    return figure


def nutpie_model(
    density: Any, keep: Any, addresses: Any, size: int, kept: int, start: Callable[[int], Floats]
) -> Any:
    """nutpie's wrapper of two C functions. Its `compile_pymc_model` would fix the data's size."""
    model = import_quietly("nutpie.compile_pymc").CompiledPyMCModel
    newer: dict[str, Any] = {
        name: {} for name in model.__dataclass_fields__.keys() & {"shared_var_keys"}
    }
    return model(
        dims={}, compiled_logp_func=density, compiled_expand_func=keep, initial_point_func=start,
        shared_data={}, user_data=addresses, n_expanded=kept, logp_func=None, expand_func=None,
        shape_info=(["kept"], [slice(0, kept)], [(kept,)]),
        _n_dim=size, _shapes={"kept": (kept,)}, _coords={}, **newer,
    )  # fmt: skip


def nutpie_results(raw: Any, tune: int) -> tuple[Floats, dict[str, Floats]]:
    """Positions as chains × draws × coordinates, and statistics as chains × draws."""
    import pyarrow

    draws, statistics = (
        [pyarrow.record_batch(batch).slice(tune) for batch in part]
        for part in raw.get_arrow_trace()
    )
    positions = np.array(
        [batch["kept"].flatten().to_numpy().reshape(len(batch), -1) for batch in draws]
    )
    columns = {
        ours: np.array([batch[theirs].to_numpy(False) for batch in statistics])
        for theirs, ours in _NUTPIE_STATISTICS.items()
    }
    return positions, columns


def pymc_statistics(trace: Any) -> dict[str, Floats]:
    found = trace["sample_stats"]
    return {name: found[name].to_numpy() for name in _NUTPIE_STATISTICS.values() if name in found}
