"""The warnings and the error that say why an answer is doubtful, or missing."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import TypeVar


class ConvergenceWarning(UserWarning):
    """The iteration stopped short of a minimum, so the state is only the best so far."""


class BoxWarning(UserWarning):
    """The cloud reaches the edge of a periodic box that was meant to contain it."""


class ResolutionWarning(UserWarning):
    """The state has structure too fine for the grid."""


WARNINGS = (ConvergenceWarning, BoxWarning, ResolutionWarning)


class NoGroundStateError(RuntimeError):
    """The problem has no ground state: it collapses, flies apart, or nothing binds it."""


class CollapseError(NoGroundStateError):
    """The state has shrunk to a spike, which too coarse a grid can feign."""


class ModelWarning(BoxWarning):
    """A BoxWarning whose cause is in the problem, so that no better grid would end it."""


Doubt = TypeVar("Doubt", bound=Exception)


def public(doubt: Doubt) -> Doubt:
    """As users and files get it, who may go by the name of its class."""
    if isinstance(doubt, CollapseError | ModelWarning):
        plain: Doubt = type(doubt).__bases__[0](*doubt.args)
        return plain
    return doubt


class InputError(ValueError):
    """A value that the user gave cannot be used. Any other ValueError is a fault in becalm."""


class InputTypeError(TypeError):
    """The user gave the wrong kind of thing. Any other TypeError is a fault in becalm."""


class RangeError(OverflowError):
    """The problem's numbers leave the range of the floating-point type."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the likeliest of those."""
    known = list(known)
    close = get_close_matches(str(name), known, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"unknown {what} {name!r}.{guess} The choices are: {', '.join(known)}.")
