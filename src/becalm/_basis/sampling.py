"""A field as the user gave it, turned into values on a basis."""

from typing import Any

from becalm._backends import Array, host, is_complex
from becalm._backends.ranks.communicator import Slab
from becalm._backends.registry import choose_backend, is_device_array
from becalm._basis.basis import Basis
from becalm._model.checks import finite_values
from becalm._model.fields import as_host_array, check_values
from becalm._model.formula import may_have_walls, parse_formula
from becalm._model.grid import host_coordinates


def sample(name: str, value: Any, basis: Basis, real: bool) -> Array:
    """A batch of one, with one component or all. Under MPI, no rank reads beyond its slab."""
    backend, grid = basis.backend, basis.grid
    if isinstance(value, tuple):
        rows = [sample(name, entry, Basis(grid, backend), real) for entry in value]
        if any(map(is_complex, rows)):
            rows = [backend.as_complex(row) for row in rows]
        return basis.xp.concat(rows, axis=1)
    with backend.ranks.together():
        values = _local_values(name, value, basis)
    if isinstance(values, list | tuple) and len(values) == basis.components > 1:
        return sample(name, tuple(map(Slab, values)), basis, real)
    with backend.ranks.together():
        if is_device_array(values):
            choose_backend(backend, [values])  # refuses another library or device
        else:
            values = as_host_array(name, values)
            finite_values(name, values, walls=real and may_have_walls(value))
        components = basis.components if values.ndim > grid.ndim else None
        check_values(name, values, basis.local_shape, components, real)
    padding = (1,) * (grid.ndim + 2 - values.ndim)
    return basis.spread(backend.reshape(backend.asarray(values), (*padding, *values.shape)))


def _local_values(name: str, value: Any, basis: Basis) -> Any:
    grid, backend = basis.grid, basis.backend
    if isinstance(value, Slab):
        return value.values
    if isinstance(value, str):
        return parse_formula(name, value, grid.ndim)(*host_coordinates(grid, backend))
    if callable(value):
        with host.errstate(all="ignore"):  # values that are not finite get a clearer error
            return value(*grid.coordinates(backend))
    first = getattr(value, "ndim", 0) - grid.ndim
    if backend.ranks.size > 1 and first >= 0 and value.shape[first] > 1:
        return value[(slice(None),) * first + (basis.rows,)]
    return value
