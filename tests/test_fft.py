import numpy as np
import pytest
import scipy.fft
from helpers import MODELS, cube, host
from pytest import approx

import becalm
from becalm import Problem, get_backend, solve


@pytest.mark.parametrize("precision", ["backend", "single"])
@pytest.mark.parametrize("shape", [(2, 7, 10), (1, 200, 181)])
@pytest.mark.parametrize("phase", [1, 1 + 0.5j])
def test_the_provider_against_scipy(place, request, precision, shape, phase):
    backend = request.getfixturevalue(precision)
    values, fft = phase * np.random.default_rng(0).normal(size=shape), backend.fft
    x = backend.asarray(values)

    def check(result, expected):
        assert host(result).real.dtype == backend.precision
        assert abs(host(result) - expected).max() < 50 * backend.eps * abs(expected).max()

    for axes in ((1,), (2,), (1, 2)):
        if phase == 1:
            check(fft.rfft(x, axes), scipy.fft.rfftn(values, axes=axes))
            check(fft.irfft(fft.rfft(x, axes), axes, tuple(shape[a] for a in axes)), values)
        else:
            check(fft.fft(x, axes), scipy.fft.fftn(values, axes=axes))
            check(fft.ifft(fft.fft(x, axes), axes), values)
    for axis in (1, 2):
        for sine, expected in ((False, scipy.fft.dct), (True, scipy.fft.dst)):
            check(fft.dct(x, axis, sine), expected(values, axis=axis))
            check(fft.idct(fft.dct(x, axis, sine), axis, sine), values)
    check(x, values)


@pytest.mark.parametrize("model", ["2d", "rotating", "walls", "dipolar", "mixture"])
def test_solving_with_the_provider_and_with_the_librarys_own_fft(place, model):
    expected = solve(MODELS[model], starts=1).energy
    for name in (place["fft"], "xp"):
        state = solve(MODELS[model], starts=1, backend=get_backend(**place | {"fft": name}))
        assert float(state.energy) == approx(expected, abs=1e-12)


def test_a_grid_large_enough_for_threads_and_mixed_precision(place):
    state = solve(
        Problem(cube(10, 200, 192), "r^2 / 2", 300), backend=get_backend(**place | {"threads": 2})
    )
    assert float(state.energy) == approx(6.637780708129, abs=1e-11)


def test_a_registered_provider_is_used():
    calls = []

    class Counting:
        def __getattr__(self, name):
            return lambda *args, **options: (
                calls.append(name) or getattr(np.fft, name)(*args, **options)
            )

    becalm.register_fft("counting", Counting())
    state = solve(MODELS["2d"], backend=get_backend(fft="counting"))
    assert state.energy == approx(solve(MODELS["2d"], backend=get_backend(fft="numpy")).energy)
    assert set(calls) == {"rfftn", "irfftn"}
    with pytest.raises(TypeError, match="lacks"):
        becalm.register_fft("broken", object())
