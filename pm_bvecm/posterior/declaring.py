"""Start a PyMC model that stands alone, or is a named part of the caller's, and declare in it."""

from typing import Any

import pymc as pm

from map_em.errors import InputError


def new_model(name: str, coords: dict[str, Any]) -> pm.Model:
    """Return an empty model. With a name, its variables and dimensions begin with ``name::``."""
    if not isinstance(name, str):
        raise InputError(f"name must be text, not {name!r}.")
    model = pm.Model(name) if name else pm.Model(model=None)
    for dim, labels in coords.items():
        model.add_coord(model.name_for(dim), labels)
    return model


def named(*dims: str) -> tuple[str, ...]:
    """Return what the model that is being declared calls these dimensions."""
    return tuple(map(pm.modelcontext(None).name_for, dims))


def autoregression(shocks: Any, persistence: Any, memory: float) -> Any:
    """Return the tensor ``x[t] = persistence x[t-1] + shocks[t]``, for up to ``memory`` rows back.

    Each pass doubles the rows that a sum covers, so the graph needs no loop over the rows.
    """
    path, reach = shocks, 1
    while reach < memory:
        path = path[reach:].inc(persistence**reach * path[:-reach])
        reach *= 2
    return path
