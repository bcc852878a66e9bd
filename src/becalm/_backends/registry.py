"""Backends by name, and by the arrays that a user hands in."""

import reprlib
import sys
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from numbers import Integral
from typing import Any

import array_api_compat
import numpy as np

from becalm._backends.base import Backend
from becalm._backends.derivatives import refuse_tracer
from becalm._backends.kernels.pointwise import Array
from becalm._backends.ranks.communicator import Communicator
from becalm._errors import InputError, InputTypeError, unknown_name

# name: (array-API namespace, backend class)
_LIBRARIES = {
    "numpy": ("array_api_compat.numpy", "numpy_backend:NumPyBackend"),
    "torch": ("array_api_compat.torch", "torch_backend:TorchBackend"),
    "cupy": ("array_api_compat.cupy", "cupy_backend:CuPyBackend"),
    "array_api_strict": ("array_api_strict", "base:Backend"),
}
_ALIASES = {"strict": "array_api_strict", "array-api-strict": "array_api_strict"}
# The package named cupy has no wheel, and would try to compile.
_CUPY_WHEELS = (
    "pip install cupy-cuda12x or cupy-cuda13x, for the version of CUDA that nvidia-smi shows. "
    "becalm's extras cuda12 and cuda13 bring CUDA's libraries too"
)
_MOST_OF_A_MACHINE = 2**16  # threads or GPUs: far beyond any, and within what libraries can count
_PRECISIONS = {
    **dict.fromkeys(["float32", "complex64", "single"], "float32"),
    **dict.fromkeys(["float64", "complex128", "double", "float"], "float64"),
}


def get_backend(
    name: str = "numpy",
    *,
    device: Any = None,
    dtype: Any = None,
    fft: str | None = None,
    threads: int | None = None,
    comm: Any = None,
) -> Backend:
    """Choose where and how a solve runs.

    Args:
        name: "numpy", "torch", "cupy" or "array_api_strict". Any other array-API library is
            chosen by passing its arrays.
        device: A device of that library, such as "cuda:0".
        dtype: "float64" (the default) or "float32", as a name or as the library's dtype.
        fft: "scipy" (NumPy's default), "numpy", "ducc", "fftw", "mkl", "torch", "cupy", "xp" for
            the library's own, or a name given to `register_fft`.
        threads: CPU threads. By default, the cores that the process may use, up to
            `OMP_NUM_THREADS`.
        comm: An mpi4py communicator, over whose ranks the grid is spread.
    """
    ranks = Communicator()
    if comm is not None:
        if (name := _known(name)) != "numpy":
            raise InputError(f"comm works with backend 'numpy' only, got backend {name!r}")
        from becalm._backends.ranks.mpi import communicator_of

        ranks = communicator_of(comm)
    with ranks.together():  # one machine may lack the FFT's package
        name = _known(name)
        _check_choices(name, device, fft, threads)
        return _make(name, device, _precision(dtype), fft, threads, ranks)


def _check_choices(name: str, device: Any, fft: Any, threads: Any) -> None:
    whole = isinstance(threads, Integral) and not isinstance(threads, bool)
    if threads is not None and not (whole and 1 <= threads <= _MOST_OF_A_MACHINE):
        raise InputError(
            f"threads must be a whole number of at least 1 and at most {_MOST_OF_A_MACHINE}, got "
            f"{reprlib.repr(threads)}"
        )
    if not isinstance(fft, str | None):
        raise InputTypeError(f"fft must be a name, got {reprlib.repr(fft)}")
    numbered = isinstance(device, Integral) and not isinstance(device, bool)
    is_gpu = name in ("torch", "cupy") and numbered and 0 <= device < _MOST_OF_A_MACHINE
    # A library's own device object is of a class from that library. NumPy has none.
    is_own = name != "numpy" and type(device).__module__.startswith(name)
    if not (isinstance(device, str | None) or is_gpu or is_own):
        raise InputTypeError(
            f"device must be a name, or a device of {name}, got {reprlib.repr(device)}"
        )


def ranks_of(backend: object) -> Communicator:
    """Those of a backend as a user gives it. Only `get_backend` can make one that has many."""
    return backend.ranks if isinstance(backend, Backend) else Communicator()


def available_backends() -> list[str]:
    """The names that `get_backend` can serve here. Finding out imports those libraries."""
    return [name for name, devices in backend_devices().items() if devices]


def backend_devices() -> dict[str, list[str] | None]:
    """Each library's devices, or None if it is not installed."""
    found: dict[str, list[str] | None] = {}
    for name in _LIBRARIES:
        try:
            found[name] = [str(device) for device in get_backend(name).devices()]
        except ImportError:
            found[name] = None
        except Exception:  # whatever a library makes of a broken driver, the others still work
            found[name] = []
    return found


def _known(name: object) -> str:
    if not isinstance(name, str):
        raise InputTypeError(f"backend must be a name or come from get_backend, got {name!r}")
    if _ALIASES.get(name, name) not in _LIBRARIES:
        raise unknown_name("backend", name, _LIBRARIES)
    return _ALIASES.get(name, name)


def _make(library: str, *settings: Any) -> Backend:
    if library in _LIBRARIES and library not in sys.modules and find_spec(library) is None:
        advice = _CUPY_WHEELS if library == "cupy" else f"pip install {library}"
        raise ImportError(f"backend {library!r} is not installed: {advice}")
    namespace, path = _LIBRARIES.get(library, (library, "base:Backend"))
    module, attribute = path.split(":")
    kind: type[Backend] = getattr(import_module(f"{__package__}.{module}"), attribute)
    return kind(namespace, *settings)


def _precision(dtype: Any) -> str:
    if dtype is None:
        return "float64"
    name = getattr(dtype, "__name__", None) or str(dtype).rpartition(".")[2]
    if name not in _PRECISIONS:
        raise InputError(f"dtype must be float32 or float64, got {dtype!r}")
    return _PRECISIONS[name]


def is_array(value: object) -> bool:
    return not isinstance(value, np.generic) and array_api_compat.is_array_api_obj(value)


def is_device_array(value: object) -> bool:
    """Whether this is an array whose values cannot be read without, perhaps, a wait."""
    return is_array(value) and not isinstance(value, np.ndarray)


def _place(array: Array) -> tuple[str, Any]:
    refuse_tracer("an array", array)
    library = array_api_compat.array_namespace(array).__name__.removeprefix("array_api_compat.")
    return library, array_api_compat.device(array)


def _describe(library: str, device: Any) -> str:
    return f"{library} on device {device}"


def choose_backend(requested: str | Backend | None, values: Iterable[object]) -> Backend:
    """The requested backend, with whatever it leaves open decided by the arrays among `values`."""
    arrays: list[Array] = [value for value in values if is_array(value)]
    placed = [array for array in arrays if not isinstance(array, np.ndarray)]
    places = {_describe(*_place(array)): _place(array) for array in placed}
    if len(places) > 1:
        raise InputTypeError(f"the arrays are in {' and in '.join(places)}: move them to one place")
    library, device = next(iter(places.values()), ("numpy", None))
    if isinstance(requested, Backend):
        backend = requested
    else:
        name = library if requested is None else _known(requested)
        backend = _make(name, device if name == library else None, _widest(placed or arrays))
    if places and (wanted := _describe(backend.name, backend.device)) not in places:
        raise InputTypeError(
            f"the backend is {wanted}, but an array is in {_describe(library, device)}: move the "
            "array, or leave the backend out"
        )
    if getattr(backend.device, "type", None) == "meta":
        raise InputError("the device 'meta' holds no values to compute with: use 'cpu' or a GPU")
    return backend


def _widest(arrays: Iterable[Array]) -> str:
    names = {str(array.dtype).rpartition(".")[2] for array in arrays}
    narrow = names & {"float16", "bfloat16", "float32", "complex64"}
    return "float32" if narrow and not names & {"float64", "complex128"} else "float64"


def other_backends_in_use() -> list[Backend]:
    """Backends of the libraries that the program has imported, to try a user's function on."""
    found = []
    if "torch" in sys.modules:
        for device in get_backend("torch").devices():
            precisions = ["float32"] if device == "mps" else ["float64", "float32"]
            found += [get_backend("torch", device=device, dtype=p) for p in precisions]
    if "cupy" in sys.modules:
        with suppress(InputError, ImportError):  # no driver, or no GPU that works
            found.append(get_backend("cupy"))
    return found
