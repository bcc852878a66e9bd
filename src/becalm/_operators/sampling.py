"""A field as the user gave it, turned into values on a space."""

from typing import Any

from becalm._backends import Array, host, is_complex
from becalm._backends.registry import choose_backend, is_device_array
from becalm._backends.team import Slab
from becalm._model.checks import finite_values
from becalm._model.fields import as_host_array, check_values
from becalm._model.formula import parse_formula
from becalm._model.grid import host_coordinates
from becalm._operators.space import Space


def sample(name: str, value: Any, space: Space, real: bool) -> Array:
    """A field with one row, or one for each component. Under MPI, no rank reads beyond its slab."""
    backend, grid = space.backend, space.grid
    if isinstance(value, tuple):
        rows = [sample(name, entry, Space(grid, backend), real) for entry in value]
        if any(map(is_complex, rows)):
            rows = [backend.as_complex(row) for row in rows]
        return space.xp.concat(rows)
    with backend.team.together():
        values = _local_values(name, value, space)
    if isinstance(values, list | tuple) and len(values) == space.components > 1:
        return sample(name, tuple(map(Slab, values)), space, real)
    with backend.team.together():
        if is_device_array(values):
            choose_backend(backend, [values])  # refuses another library or device
        else:
            values = as_host_array(name, values)
            finite_values(name, values)
        components = space.components if values.ndim > grid.ndim else None
        check_values(name, values, space.local_shape, components, real)
    padding = (1,) * (grid.ndim + 1 - values.ndim)
    return space.spread(backend.reshape(backend.asarray(values), (*padding, *values.shape)))


def _local_values(name: str, value: Any, space: Space) -> Any:
    grid, backend = space.grid, space.backend
    if isinstance(value, Slab):
        return value.values
    if isinstance(value, str):
        return parse_formula(name, value, grid.ndim)(*host_coordinates(grid, backend))
    if callable(value):
        with host.errstate(all="ignore"):  # values that are not finite get a clearer error
            return value(*grid.coordinates(backend))
    first = getattr(value, "ndim", 0) - grid.ndim
    if backend.team.size > 1 and first >= 0 and value.shape[first] > 1:
        return value[(slice(None),) * first + (space.rows,)]
    return value
