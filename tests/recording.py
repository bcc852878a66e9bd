"""Ways to see which work a solve did, so that no test has to time anything."""

import warnings
from collections import namedtuple

import becalm

Transform = namedtuple("Transform", ["items", "shape", "single"])


def quietly(problem, *arguments, **options):
    """`solve`, with its warnings only on the result."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return becalm.solve(problem, *arguments, **options)


def with_recorded_transforms(place, **changes):
    """A backend, and the list that gets an entry for each of its forward transforms."""
    functions, seen = becalm.get_backend(**place).xp.fft, []

    class Provider:
        ifftn, irfftn = staticmethod(functions.ifftn), staticmethod(functions.irfftn)

        def __getattr__(self, name):
            def transform(x, axes):
                single = str(x.dtype).endswith(("float32", "complex64"))
                seen.append(Transform(x.shape[0], tuple(x.shape[2:]), single))
                return getattr(functions, name)(x, axes=axes)

            return transform

    becalm.register_fft("recorded", Provider())
    return becalm.get_backend(**place | changes | {"fft": "recorded"}), seen


def record_calls(monkeypatch, owner, name):
    """The list that gets the arguments and the result of each call of a function."""
    original, calls = getattr(owner, name), []

    def recorded(*arguments, **options):
        calls.append((arguments, result := original(*arguments, **options)))
        return result

    monkeypatch.setattr(owner, name, recorded)
    return calls
