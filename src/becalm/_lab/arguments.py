"""Checks of an experiment's arguments. `count` is the size of a mixture, or None for one gas."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from becalm._errors import InputError, InputTypeError
from becalm._lab.species import dipolar_length_of, mass_of
from becalm._model.checks import moderate_number, number, positive_number, sequence, shown
from becalm._model.formula import parse_formula
from becalm._model.timing import is_timed

# Of atoms, Bohr radii, Hz and seconds: far beyond any laboratory, yet products of them stay finite.
_EXTREME = 1e30


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _listed(name: str, value: Any, count: int) -> list[Any]:
    wanted = f"a list with an entry for each of the {count} species"
    entries = sequence(name, value, wanted)
    if len(entries) != count:
        raise InputError(f"{name} must be {wanted}, got {shown(value)}")
    return entries


def _each(name: str, value: Any, count: int | None, check: Callable[[Any], Any]) -> Any:
    """One value for all, or a mixture's tuple of them."""
    if not _is_list(value):
        return check(value)
    if count is None:
        raise InputTypeError(
            f"{name} must be a single value, got {shown(value)}. For a mixture, make species a "
            "list too."
        )
    return tuple(map(check, _listed(name, value, count)))


def bounded(name: str, value: Any) -> float:
    return moderate_number(name, value, _EXTREME)


def checked_species(species: Any) -> Any:
    if not _is_list(species):
        mass_of(species)
        return species
    entries = tuple(species.tolist() if isinstance(species, np.ndarray) else species)
    if not entries:
        raise InputError("species must name at least one isotope, got an empty list")
    for entry in entries:
        mass_of(entry)
    return entries


def checked_atoms(atoms: Any, count: int | None) -> Any:
    def check(value: Any) -> float:
        positive_number("atoms", value)
        return bounded("atoms", value)

    # One number for a mixture could be the total, or that of each species.
    return _each("atoms", atoms if count is None else _listed("atoms", atoms, count), count, check)


def checked_scattering_lengths(lengths: Any, count: int | None) -> Any:
    name = "scattering_length_bohr"
    if count is None:
        return _each(name, lengths, None, lambda value: bounded(name, value))
    wanted = f"a symmetric {count}×{count} matrix, with an entry for each pair of species"
    rows = [sequence(name, row, wanted) for row in sequence(name, lengths, wanted)]
    if [len(row) for row in rows] == [count] * count:
        matrix = tuple(tuple(bounded(name, entry) for entry in row) for row in rows)
        if np.allclose(matrix, np.transpose(matrix), rtol=1e-12, atol=0):
            return matrix
    raise InputError(f"{name} must be {wanted}, got {shown(lengths)}")


def checked_traps(trap_hz: Any, count: int | None) -> Any:
    """Three frequencies; or for a mixture, three for each species."""
    if count is None:
        return _frequencies(trap_hz)
    if not _is_list(trap_hz):
        return (_frequencies(trap_hz),) * count
    if len(trap_hz) == 3 and not any(map(_is_list, trap_hz)):
        shared = _frequencies(trap_hz)
        if count == 3 and len(set(shared)) > 1:
            raise InputError(
                f"trap_hz={shown(trap_hz)} could be for the three axes or for the three species: "
                "give a list of three frequencies for each species"
            )
        return (shared,) * count
    return tuple(map(_frequencies, _listed("trap_hz", trap_hz, count)))


def _frequencies(trap_hz: Any) -> tuple[float, ...]:
    wanted = "the frequencies along x, y and z, or one for all"
    given = sequence("trap_hz", trap_hz, wanted) if _is_list(trap_hz) else [trap_hz] * 3
    frequencies = tuple(number("trap_hz", f) for f in given)
    if len(frequencies) != 3:
        raise InputError(f"trap_hz must be {wanted}, got {shown(trap_hz)}")
    if not all(f == 0 or 1 / _EXTREME <= f <= _EXTREME for f in frequencies):
        raise InputError(
            f"trap_hz must be from {1 / _EXTREME:g} to {_EXTREME:g}, or 0 for an axis with no "
            f"trap, got {shown(trap_hz)}"
        )
    return frequencies


def checked_dipolar_lengths(lengths: Any, count: int | None) -> Any:
    name = "dipolar_length_bohr"

    def check(value: Any) -> float | str:
        if not isinstance(value, str):
            return bounded(name, value)
        if value != "species":
            raise InputError(f'{name} must be a number or "species", got {shown(value)}')
        return value

    return _each(name, lengths, count, check)


def dipolar_lengths(given: tuple[Any, ...], species: tuple[Any, ...]) -> list[float]:
    """In Bohr radii, for each species."""
    pairs = zip(given, species, strict=True)
    lengths = [dipolar_length_of(own) if a == "species" else a for a, own in pairs]
    if min(lengths) < 0 < max(lengths):
        raise InputError(
            f"dipolar_length_bohr must have one sign for all species, as one field aligns them "
            f"all, got {shown(given)}"
        )
    return lengths


def checked_direction(axis: Any) -> tuple[float, ...]:
    wanted = "three numbers, not all zero"
    entries = tuple(bounded("dipole_axis", n) for n in sequence("dipole_axis", axis, wanted))
    if len(entries) != 3 or not any(entries):
        raise InputError(f"dipole_axis must be {wanted}, got {shown(axis)}")
    return entries


def checked_switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, got {shown(value)}")
    return bool(value)


def checked_potentials(potential_hz: Any, count: int | None) -> Any:
    if getattr(potential_hz, "ndim", 0) > (count is not None):
        raise InputTypeError(
            "potential_hz cannot be an array, as it belongs to no grid: give a formula or a "
            "function of x, y and z in µm"
        )
    return _each("potential_hz", potential_hz, count, _potential)


def _potential(value: Any) -> Any:
    if is_timed("potential_hz", value, 3):
        raise InputError(
            "potential_hz cannot depend on t. Give the problem one that does, in oscillator units, "
            "with problem.replace(potential=...)."
        )
    if isinstance(value, str):
        parse_formula("potential_hz", value, 3)
    elif callable(value):
        _require_three_arguments(value)
    elif isinstance(value, Real) or hasattr(value, "ndim"):
        return bounded("potential_hz", value)
    elif value is not None:
        raise InputTypeError(
            f"potential_hz must be a number, a formula or a function, got {shown(value)}"
        )
    return value


def _require_three_arguments(function: Callable[..., Any]) -> None:
    try:
        inspect.signature(function).bind(0, 0, 0)
    except ValueError:  # a compiled function may show no signature
        return
    except TypeError:
        raise InputTypeError(
            "potential_hz must be a function of three arguments, x, y and z in µm, whatever the "
            "dimensions: a frozen coordinate is passed as 0"
        ) from None
