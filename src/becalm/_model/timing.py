"""Fields and parameters that depend on the time: as `t` in a formula, or a function's keyword."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, NoReturn

from becalm._backends import Array, Backend
from becalm._backends.registry import choose_backend, is_array, other_backends_in_use
from becalm._errors import InputError, InputTypeError
from becalm._model.checks import parameter, shown
from becalm._model.formula import names_in, parse_formula

_BY_PLACE = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


class Clock(NamedTuple):
    """How a function takes the time."""

    alone: bool  # without the coordinates
    default: Any


@dataclass(frozen=True, eq=False)
class Unstored:
    """What a file keeps of a function of t: its values at the start, since it holds no code."""

    name: str
    values: Any

    def __call__(self, *, t: float = 0.0) -> NoReturn:
        raise InputError(
            f"{self.name} was a function of t and came from a file, which holds its first values "
            "but no code. Put it back with problem.replace(...)."
        )


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    return inspect.signature(getattr(function, "forward", function))  # a PyTorch module's


def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return _signature(function).parameters
    except (TypeError, ValueError):  # a compiled function may show none
        return {}


def clock_of(name: str, function: Callable[..., Any], axes: int) -> Clock | None:
    """None if it has no parameter t, or if that stands where a coordinate is passed.

    In 1D, `lambda t: ...` is a function of x if it is a potential or a start, for which one of the
    time alone would mean nothing.
    """
    parameters = _parameters(function)
    time = parameters.get("t")
    if time is None or time.kind not in (time.POSITIONAL_OR_KEYWORD, time.KEYWORD_ONLY):
        return None
    others = [each for each in parameters.values() if each is not time]
    placed = [key for key, each in parameters.items() if each.kind in _BY_PLACE]
    alone = placed[:1] in ([], ["t"]) and all(each.default is not each.empty for each in others)
    if "t" in placed[:axes] and (not alone or (axes == 1 and name in ("potential", "initial"))):
        return None
    return Clock(alone, 0.0 if time.default is time.empty else time.default)


def takes_a_coordinate_as_t(name: str, value: Any, axes: int) -> bool:
    return callable(value) and "t" in _parameters(value) and not clock_of(name, value, axes)


def is_timed(name: str, value: Any, axes: int) -> bool:
    """For a mixture's potentials, whether any is."""
    if isinstance(value, tuple):
        return any(is_timed(name, entry, axes) for entry in value)
    if isinstance(value, str):
        return "t" in value and "t" in names_in(value)
    return callable(value) and clock_of(name, value, axes) is not None


class AtTime:
    """A function at one time, as a function of the coordinates."""

    def __init__(self, function: Callable[..., Any], alone: bool, time: Any) -> None:
        self._function, self._alone, self._time = function, alone, time

    @property
    def __signature__(self) -> inspect.Signature:
        """Radial grids read from it which coordinates to pass."""
        if self._alone:
            return inspect.signature(self.__call__)
        function = getattr(self._function, "forward", self._function)
        return inspect.signature(partial(function, t=self._time))

    def __call__(self, *coordinates: Array) -> Any:
        return self.on([choose_backend(None, coordinates)] if coordinates else [], *coordinates)

    def on(self, backends: list[Backend], *coordinates: Array) -> Any:
        """The time is a float; or a 0-d array, if a function such as `torch.sin` wants one."""
        call = partial(self._function, *(() if self._alone else coordinates))
        try:
            return call(t=self._time)
        except (TypeError, AttributeError):
            for backend in backends or other_backends_in_use():
                with suppress(TypeError, AttributeError):
                    return call(t=backend.asarray(self._time))
            raise


def field_at_start(name: str, value: Any, axes: int) -> Any:
    """A field that needs no time. A formula is read at t = 0 as it is."""
    if isinstance(value, tuple):
        return tuple(field_at_start(name, entry, axes) for entry in value)
    if isinstance(value, Unstored):
        return value.values
    clock = clock_of(name, value, axes) if callable(value) else None
    return AtTime(value, *clock) if clock else value


def is_schedule(value: Any) -> bool:
    """Whether a parameter that is the same everywhere is given as more than a number."""
    return isinstance(value, str) or callable(value)


def schedule_or_parameter(name: str, value: Any) -> Any:
    """A number; or a formula or a function of t alone."""
    if not is_schedule(value):
        return parameter(name, value)
    if isinstance(value, str) and is_timed(name, value, 0):
        parse_formula(f"{name}, which may depend on t alone,", value, 0)
    elif not (callable(value) and (clock := clock_of(name, value, 0)) and clock.alone):
        raise InputTypeError(
            f"{name} must be a real number, or a formula or a function of t alone, got "
            f"{shown(value)}"
        )
    return value


def number_at(name: str, schedule: Any, time: float | None, backends: list[Backend]) -> Any:
    """With no time, at the start: t = 0, or a function's own default."""
    if isinstance(schedule, Unstored) and time is None:
        return schedule.values
    if isinstance(schedule, str):
        value = parse_formula(name, schedule, 0)(t=time or 0.0).item()
    else:
        clock = clock_of(name, schedule, 0)
        value = AtTime(schedule, True, clock.default if clock and time is None else time).on(
            backends
        )
    if is_array(value) and tuple(value.shape) == (1,):
        value = value[0]
    return parameter(f"{name} at t = {time or 0:g}", value)
