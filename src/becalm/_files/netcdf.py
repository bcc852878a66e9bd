"""Fields in netCDF-4 files. Under MPI rank 0 writes row by row, and each rank reads its slab."""

import errno
import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from becalm._backends import Array, Backend, is_complex
from becalm._backends.ranks.communicator import Communicator
from becalm._basis.basis import Basis
from becalm._errors import WARNINGS, InputError, public
from becalm._files.paths import replacing
from becalm._model.checks import shown
from becalm._model.grid import Grid

FIELD = "field_"  # begins the name of a parameter that is a field
_CHUNK = 2**16
# These say nothing about a file's content.
_OF_THE_MACHINE = {
    errno.EACCES,
    errno.EAGAIN,
    errno.EIO,
    errno.EMFILE,
    errno.ENFILE,
    errno.ENOENT,
    errno.ENOMEM,
    errno.ESTALE,
}
# What HDF5, JSON and our own checks raise when the content is not what becalm writes.
_OF_THE_CONTENT = (
    OSError,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    RuntimeError,
    OverflowError,
)


class UnreadableError(ValueError):
    """A file that was understood well enough to say what is wrong with it."""


@dataclass(frozen=True)
class StoredFields:
    """Stands for a stack of fields that stays on disk. Only `stack[i, …, ...]` can be asked for."""

    shape: tuple[int, ...]
    backend: Backend
    read: Callable[[tuple[int, ...]], Array]  # this rank's slab at an index, on the host

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        return self.backend.asarray(self.read(index[:-1]))


@contextmanager
def writing(path: Path, ranks: Communicator) -> Iterator[Any]:
    """The file on rank 0, and None on the others. It appears whole or not at all."""
    import h5netcdf

    with ranks.together(), ExitStack() as stack:
        file = None
        if ranks.rank == 0:
            file = stack.enter_context(h5netcdf.File(stack.enter_context(replacing(path)), "w"))
        with ranks.together():  # so that the file takes its place only if no rank has failed
            yield file


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    """The open file. An `UnreadableError` within becomes an error that names it; no other does."""
    with path.open("rb") as stream:
        is_hdf5 = stream.read(4) == b"\x89HDF"
    if not is_hdf5:
        what = "is not a becalm result file" if path.stat().st_size > 4 else "is empty or truncated"
        raise InputError(f"{str(path)!r} {what}: a result is a netCDF-4 file that becalm wrote")
    try:
        with _opened(path) as file:
            yield file
    except UnreadableError as error:
        raise InputError(f"{str(path)!r} {error}") from error.__cause__


def _opened(path: Path) -> Any:
    import h5py

    with decoding():
        try:
            return h5py.File(path, "r", locking=False)  # many clusters' disks have no locks
        except OSError as error:
            if "locking" not in str(error):
                raise
        return h5py.File(path, "r")  # this process has it open already, and HDF5 wants the same


@contextmanager
def decoding() -> Iterator[None]:
    """A failure within is the file's fault, so the block must only read and check its content."""
    try:
        yield
    except UnreadableError:
        raise
    except _OF_THE_CONTENT as error:
        if isinstance(error, OSError) and error.errno in _OF_THE_MACHINE:
            raise
        raise UnreadableError(
            f"is truncated or damaged ({error}). Copy it again, or solve anew."
        ) from error


def text_of(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)


def put_axes(group: Any, grid: Grid) -> None:
    for name, points in zip(grid._names, grid.axes, strict=True):
        put_vector(group, name, name, points)


def put_vector(group: Any, name: str, dimension: str, values: Array) -> None:
    if dimension not in group.dimensions:
        group.dimensions[dimension] = len(values)
    group.create_variable(name, (dimension,), data=np.asarray(values))


def put_warnings(group: Any, warnings: Sequence[Warning]) -> None:
    group.attrs["warnings"] = json.dumps([[type(public(w)).__name__, str(w)] for w in warnings])


def put_field(group: Any, name: str, basis: Basis, field: Array, with_components: bool) -> None:
    values, grid = basis.backend.to_host(basis.unflat(field))[0], basis.grid
    for suffix, part in _parts(name, values).items():
        variable = _created(group, suffix, ("component",) * with_components, grid, part.dtype)
        for span, piece in basis.backend.ranks.stream(part, grid.shape[0]):
            assert variable is not None  # pieces arrive only on rank 0
            variable[(slice(None),) * with_components + (span,)] = (
                piece if with_components else piece[0]
            )


def put_stack(group: Any, name: str, basis: Basis, stack: Array, leading: tuple[str, ...]) -> None:
    """Complex fields with these dimensions before the grid's. One at a time goes to the host."""
    backend, grid = basis.backend, basis.grid
    real, imaginary = (
        _created(group, f"{name}_{part}", leading, grid, backend.precision)
        for part in ("real", "imag")
    )
    for index in np.ndindex(*stack.shape[: len(leading)]):
        values = backend.to_host(stack[(*index, ...)])
        for variable, part in ((real, values.real), (imaginary, values.imag)):
            for span, piece in backend.ranks.stream(part[None], grid.shape[0]):
                variable[(*index, span)] = piece[0]


def _created(group: Any, name: str, leading: tuple[str, ...], grid: Grid, dtype: Any) -> Any:
    """A field's variable, on the rank that has the file."""
    if group is None:
        return None
    rows = min(grid.shape[0], max(1, _CHUNK // math.prod(grid.shape[1:])))
    chunks = (1,) * len(leading) + (rows, *grid.shape[1:])
    dimensions = (*leading, *grid._names)
    # HDF5's index of chunks has no checksum, and a chunk that it loses reads as the fill value.
    return group.create_variable(
        name, dimensions, dtype, chunks=chunks, fletcher32=True, fillvalue=math.nan
    )


def _parts(name: str, values: Array) -> dict[str, Array]:
    """netCDF has no complex numbers."""
    if name == "potential" or name.startswith(FIELD):
        return {name: values}
    imaginary = {f"{name}_imag": values.imag} if is_complex(values) else {}
    return {f"{name}_real": values.real} | imaginary


def get_json(group: Any, name: str, kind: type) -> Any:
    value = json.loads(text_of(group.attrs[name]))
    if not isinstance(value, kind):
        raise InputError(f"its attribute {name} is {shown(value)}")
    return value


def get_integer(group: Any, name: str) -> int:
    return int(np.ravel(group.attrs[name])[0])


def get_warnings(group: Any) -> tuple[Warning, ...]:
    kinds = {kind.__name__: kind for kind in WARNINGS}
    return tuple(kinds[kind](text) for kind, text in get_json(group, "warnings", list))


def get_numbers(group: Any, name: str, *shapes: tuple[int, ...]) -> Array:
    """A small variable, which must have one of these shapes."""
    return _checked(group, name, shapes)[()]


def get_field(group: Any, name: str, basis: Basis) -> Array:
    """This rank's slab, on the host, with an axis of components."""
    shape = basis.grid.shape
    shapes = [(basis.components, *shape)]
    if basis.components == 1 or name == "potential":  # which components may share
        shapes.append(shape)

    def slab(part: str) -> Array:
        variable = _checked(group, part, shapes)
        return variable[:, basis.rows] if variable.ndim > len(shape) else variable[basis.rows][None]

    with decoding():
        values = slab(name if name in group else f"{name}_real")
        if f"{name}_imag" in group:
            values = values.astype(np.result_type(values, np.complex64))
            values.imag = slab(f"{name}_imag")
    return values


def get_stack(
    group: Any, name: str, basis: Basis, leading: tuple[int, ...], index: tuple[int, ...] = ()
) -> Array:
    """This rank's slab of complex fields, on the host: all of them, or those at an index."""
    shapes = [(*leading, *basis.grid.shape)]
    slab = (*index, *[slice(None)] * (len(leading) - len(index)), basis.rows)
    real, imaginary = (_checked(group, f"{name}_{part}", shapes) for part in ("real", "imag"))
    values = real[slab].astype(np.result_type(real.dtype, np.complex64))
    values.imag = imaginary[slab]
    if np.isnan(values).any():
        raise InputError(f"a part of {name} is missing")
    return values


def _checked(group: Any, name: str, shapes: Sequence[tuple[int, ...]]) -> Any:
    variable = group[name]
    if variable.dtype.kind not in "iuf":
        raise InputError(f"{name} does not hold real numbers")
    if variable.shape not in shapes:
        raise InputError(f"{name} has the shape {variable.shape}, not {shapes[0]}")
    return variable
