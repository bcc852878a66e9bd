"""What can be checked of CuPy without a device: the real package's names and signatures."""

import inspect
import re
from types import SimpleNamespace

import array_api_compat.cupy
import cupy
import cupyx.scipy.fft
import pytest
import scipy.fft
from helpers import MODELS, ROOT

import becalm
from becalm._backends.fft.libraries import CuPyFFT


def test_the_providers_calls_fit_cupyx_and_give_the_right_answers():
    called = set()

    def checked(name):
        def call(*arguments, **options):
            inspect.signature(getattr(cupyx.scipy.fft, name)).bind(*arguments, **options)
            called.add(name)
            return getattr(scipy.fft, name)(*arguments, **options)

        return call

    names = {
        "fft",
        "ifft",
        "fftn",
        "ifftn",
        "rfft",
        "rfftn",
        "irfftn",
        "dct",
        "idct",
        "dst",
        "idst",
    }
    backend = becalm.get_backend()
    backend.fft = CuPyFFT(backend.xp, 1)
    backend.fft.functions = SimpleNamespace(**{name: checked(name) for name in names})
    for model in ("1d", "2d", "rotating", "walls", "dipolar"):
        expected = becalm.solve(MODELS[model], starts=1).energy
        assert becalm.solve(MODELS[model], starts=1, backend=backend).energy == pytest.approx(
            expected
        )
    assert called == names


def test_every_name_that_the_source_uses_exists():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "src").rglob("*.py"))
    portable, own = (
        set(re.findall(r"\bxp\.(\w+)", source)),
        set(re.findall(r"\bcupy\.([\w.]+)", source)),
    )
    assert len(portable) > 15
    assert len(own) > 3
    assert [name for name in portable if not hasattr(array_api_compat.cupy, name)] == []
    for path in own:
        found = cupy
        for name in path.split("."):
            found = getattr(found, name)
    assert hasattr(cupy.cuda.Device, "mem_info")
    assert hasattr(cupy.cuda.MemoryPool, "free_bytes")


@pytest.mark.skipif(cupy.is_available(), reason="there is a device")
def test_without_a_device_it_is_a_clear_error_and_breaks_nothing():
    with pytest.raises(ValueError, match="no CUDA device"):
        becalm.get_backend("cupy")
    assert "cupy" not in becalm.available_backends()
    assert becalm.solve(MODELS["1d"].replace(potential=lambda x: x * x)).converged
