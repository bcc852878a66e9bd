"""The `backend` fixture, which runs a test on the library that the command line names."""

import gc
import os
import sys

import pytest
import scipy.linalg  # noqa: F401  (so that its BLAS is there to be limited)
from hypothesis import settings
from threadpoolctl import threadpool_limits

import becalm

os.environ["MPLBACKEND"] = "agg"
os.environ["OMP_WAIT_POLICY"] = "passive"  # idle threads that spin would starve the other tests
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
threadpool_limits(1, "blas")  # threads only slow the tests' own small dense problems
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

PLACES = {
    "numpy": ("numpy", None),
    "strict": ("array_api_strict", "device1"),  # which refuses to mix with the default device
    "torch": ("torch", "cpu"),
    "torch-cuda": ("torch", "cuda"),
    "cupy": ("cupy", None),
}
OWN = ("libraries", "cuda_on_host")  # the folders of tests that are for one library
# The stand-ins for a GPU take several times as long as NumPy, so there all other files are slow.
QUICK_ON_PRETEND_DEVICES = ("test_fft", "test_slp", "test_solve")
QUICK_ON_STRICT = (*QUICK_ON_PRETEND_DEVICES, "test_families", "test_operators", "test_terms")


def pytest_addoption(parser):
    parser.addoption("--backend", default="numpy", choices=PLACES)
    parser.addoption("--fft", help="the FFT provider to test")
    parser.addoption("--only-portable", action="store_true", help="only tests that take a backend")
    parser.addoption("--also", default="none", help="and the files that begin with this")


def pytest_configure(config):
    """Tests that are named one by one run whatever their marks."""
    if all("::" in each for each in config.args) and "-m" not in config.invocation_params.args:
        config.option.markexpr = ""


def pytest_ignore_collect(collection_path, config):
    """What needs a library of its own is collected only when it is asked for."""
    if collection_path.name == "cuda_on_host" and "fakecuda" not in sys.modules:
        return True
    if collection_path.parent.name == "libraries":
        return collection_path.suffix == ".py" and not collection_path.name.startswith(
            config.getoption("also")
        )
    return None


@pytest.hookimpl(tryfirst=True)  # before the marks select
def pytest_collection_modifyitems(config, items):
    if config.getoption("only_portable"):
        wanted = {"place", PLACES[config.getoption("backend")][0]}  # such as the fixture `torch`
        items[:] = [i for i in items if wanted & {*i.fixturenames} or i.path.parent.name in OWN]
    if (strict := config.getoption("backend") == "strict") or "fakecuda" in sys.modules:
        quick = QUICK_ON_STRICT if strict else QUICK_ON_PRETEND_DEVICES
        for item in items:
            if item.path.parent.name not in OWN and item.path.stem not in quick:
                item.add_marker("slow")


def pytest_collection_finish():
    gc.freeze()  # or each collection of garbage would go through all the tests and modules


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(scope="session")
def place(request):
    """Arguments of get_backend. A library that was asked for and is missing fails the tests."""
    name, device = PLACES[request.config.getoption("backend")]
    return {"name": name, "device": device, "fft": request.config.getoption("fft")}


@pytest.fixture(scope="session")
def backend(place):
    return becalm.get_backend(**place)


@pytest.fixture(scope="session")
def single(place):
    return becalm.get_backend(**place, dtype="float32")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["BECALM_CACHE"] = str(tmp_path_factory.mktemp("cache"))
