"""CuPy as a backend."""

import cupy
import pytest
from helpers import MODELS

import becalm


@pytest.mark.skipif(cupy.is_available(), reason="there is a device")
def test_without_a_device_it_is_a_clear_error_and_breaks_nothing():
    with pytest.raises(ValueError, match="no CUDA device"):
        becalm.get_backend("cupy")
    assert "cupy" not in becalm.available_backends()
    assert becalm.solve(MODELS["1d"].replace(potential=lambda x: x * x)).converged
