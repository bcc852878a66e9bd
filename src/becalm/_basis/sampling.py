"""A field as the user gave it, turned into values on a basis."""

import math
import threading
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

from becalm._backends import Array, Pass, host, is_complex
from becalm._backends.batch import join
from becalm._backends.ranks.communicator import Slab
from becalm._backends.registry import choose_backend, is_device_array
from becalm._basis.basis import Basis
from becalm._model.checks import finite_values
from becalm._model.fields import as_host_array, check_values
from becalm._model.formula import may_have_walls, names_in, parse_formula
from becalm._model.grid import RadialGrid, host_coordinates
from becalm._model.symmetry import arguments_for, require_symmetry, takes_space
from becalm._model.timing import AtTime, clock_of, is_timed

_held: WeakValueDictionary[Hashable, Array] = WeakValueDictionary()


def sample(name: str, value: Any, basis: Basis, real: bool) -> Array:
    """A batch of one, with one component or all. Under MPI, no rank reads beyond its slab."""
    backend, grid = basis.backend, basis.grid
    if isinstance(value, tuple):
        rows = [sample(name, entry, basis.for_one_component(), real) for entry in value]
        if any(map(is_complex, rows)):
            rows = [backend.as_complex(row) for row in rows]
        return backend.reshape(join(rows), (1, len(rows), -1))
    if isinstance(value, str) and (found := on_device(name, [value], basis, real)):
        return found[0]
    with backend.ranks.together():
        values = _local_values(name, value, basis)
    if isinstance(values, list | tuple) and len(values) == basis.components > 1:
        return sample(name, tuple(map(Slab, values)), basis, real)
    with backend.ranks.together():
        if is_device_array(values):
            choose_backend(backend, [values])  # refuses another library or device
        else:
            values = as_host_array(name, values)
            finite_values(name, values, walls=name == "potential" and may_have_walls(value))
        components = basis.components if values.ndim > grid.ndim else None
        check_values(name, values, basis.local_shape, components, real)
    padding = (1,) * (grid.ndim + 2 - values.ndim)
    return basis.spread(backend.reshape(backend.asarray(values), (*padding, *values.shape)))


def in_time(name: str, value: Any, basis: Basis, walls: bool) -> Callable[[float], Array]:
    """`sample` of a real field, as a function of the time. With `walls`, it may be +inf."""
    grid = basis.grid
    if isinstance(value, tuple):
        rows = [in_time(name, entry, basis.for_one_component(), walls) for entry in value]
        return lambda t: basis.backend.reshape(join([row(t) for row in rows]), (1, len(rows), -1))
    if not is_timed(name, value, grid.ndim):
        values = sample(name, value, basis, real=True)
        return lambda t: values

    def label(t: float) -> str:
        return name if walls else f"{name} at t = {t:g}"

    if clock := callable(value) and clock_of(name, value, grid.ndim):
        return lambda t: sample(label(t), AtTime(value, clock.alone, t), basis, real=True)
    formula = parse_formula(name, value, grid._dimensions)
    on_host = formula.on(*arguments_for(formula, grid, host_coordinates(grid, basis.backend)))
    may_turn = names_in(value) & set("xy" if grid.ndim > 1 else "xyz")

    def at(t: float) -> Array:
        if isinstance(grid, RadialGrid) and may_turn:
            require_symmetry(label(t), partial(formula, t=t), grid, host.ix_(*grid.axes))
        found = on_device(name, [value], basis, True, t)
        return found[0] if found else sample(label(t), Slab(on_host(t)), basis, real=True)

    return at


def on_device(
    name: str, texts: Iterable[str], basis: Basis, real: bool, time: float = 0.0
) -> list[Array]:
    """The values of those formulas that the device can evaluate, and that are allowed.

    The rest are left to the host, which also says what is wrong with them. While these arrays are
    held, `sample` shares them.
    """
    backend, grid = basis.backend, basis.grid
    if not backend.fuses or basis.radial:
        return []
    walls = name == "potential"
    place = grid, real, walls, time, backend.precision, str(backend.device), threading.get_ident()
    known = {text: _held.get((text, place)) for text in texts}
    new = [text for text, values in known.items() if values is None]
    formulas = [
        partial(
            _checked,
            partial(parse_formula(name, text, grid.ndim), t=time),
            walls and may_have_walls(text),
        )
        for text in new
    ]
    if new and (results := backend.on_grid(formulas, grid.axes)):
        (faults,) = backend.fetch(join([result.maxima[0] for result in results]))
        for text, ((values,), _, _), fault in zip(new, results, faults, strict=True):
            if not (fault or (real and is_complex(values))):
                known[text] = _held[text, place] = values
    return [values for values in known.values() if values is not None]


def _checked(function: Callable[..., Array], walls: bool, *coordinates: Array) -> Pass:
    """The values, and whether any is not finite, nor +inf where that is a wall."""
    values = 0 * coordinates[0] + function(*coordinates)  # a constant becomes a field too
    allowed = values > -math.inf if walls else abs(values) < math.inf
    return Pass([values], maxima=[1.0 - allowed])


def _local_values(name: str, value: Any, basis: Basis) -> Any:
    grid, backend = basis.grid, basis.backend
    if isinstance(value, Slab):
        return value.values
    if isinstance(value, str):
        formula = parse_formula(name, value, grid._dimensions)
        return formula(*arguments_for(formula, grid, host_coordinates(grid, backend)))
    if callable(value):
        with host.errstate(all="ignore"):  # values that are not finite get a clearer error
            axes = grid.coordinates(backend)
            if isinstance(grid, RadialGrid) and takes_space(value, grid):
                require_symmetry(name, value, grid, axes)
            return value(*arguments_for(value, grid, axes))
    first = getattr(value, "ndim", 0) - grid.ndim
    if backend.ranks.size > 1 and first >= 0 and value.shape[first] > 1:
        return value[(slice(None),) * first + (basis.rows,)]
    return value
