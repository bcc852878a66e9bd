"""Every check of the project. `nox` runs them all, and `nox --list` names them."""

import platform
import re
import shutil
import sys
from pathlib import Path

import nox

nox.needs_version = ">=2026.10.20"
nox.options.default_venv_backend = "virtualenv"  # pip finds PyTorch's CPU build where uv would not
nox.options.parallel = 2  # so that one session tests while another installs
nox.options.allow_parallel = True
nox.options.error_on_external_run = True

TORCH = "torch==2.13.0"
STAND_IN_CUPY = "cupy-cuda12x==14.2.*"  # the release whose internals fakecuda replaces
PYTEST = ("pytest", "pytest-xdist", "hypothesis")
# What each backend's session needs, and which tests it adds to those that take a backend.
BACKENDS = {
    "numpy": ([".[plot,fast]", "dask[distributed]", "xarray"], ["--ignore=tests/libraries"]),
    "strict": ([".[plot]", "array-api-strict"], ["--only-portable"]),
    "torch": ([".[plot]", TORCH], ["--only-portable", "--also=test_torch"]),
    "torch-cuda": ([".[plot]", "torch"], ["--only-portable", "--also=test_torch"]),
}


def install(session, *packages):
    """Only the modules that get imported are compiled, and each of those only once."""
    session.env["PYTHONDONTWRITEBYTECODE"] = None
    session.install("--no-compile", *packages)


def pytest(session, *arguments, marked="not reference"):
    options = "-q", "-n", "auto", "--dist=worksteal", "-m", marked
    session.run("pytest", *options, *arguments, *session.posargs)


def cuda_version(session):
    """The driver's major version of CUDA, or None if there is no GPU."""
    finder = shutil.which("nvidia-smi")
    report = finder and session.run(finder, external=True, silent=True, success_codes=range(256))
    found = re.search(r"CUDA (?:\w+ )?Version: *(\d+)", report or "")
    return found and int(found[1])


@nox.session
def lint(session):
    """Ruff on all code, and the check that imports run one way through the layers."""
    install(session, "ruff", "import-linter")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports", "--no-cache", env={"PYTHONPATH": "src"})


@nox.session
def types(session):
    """Strict mypy on the source."""
    install(session, ".[plot,mpi]", TORCH, "mypy", "scipy-stubs")
    session.run("mypy")


@nox.session
@nox.parametrize("backend", list(BACKENDS), ids=list(BACKENDS))
def tests(session, backend):
    """The suite on one backend."""
    if backend == "torch-cuda" and not cuda_version(session):
        session.skip("no CUDA device")
    packages, selection = BACKENDS[backend]
    install(session, *PYTEST, *packages)
    pytest(session, f"--backend={backend}", *selection)


@nox.session
def cupy(session):
    """The suite on CuPy: on the GPU, or else on the pretend devices of tests/cuda_on_host."""
    selection = "--backend=cupy", "--only-portable", "--also=test_cupy"
    if major := cuda_version(session):
        install(session, *PYTEST, f".[plot,cuda{min(major, 13)}]")
        pytest(session, *selection)
        return
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        session.skip("no CUDA device, and the pretend ones need x86-64 Linux")
    install(session, *PYTEST, ".[plot]", STAND_IN_CUPY)
    session.env["PYTHONPATH"] = str(Path("tests/cuda_on_host").resolve())
    pytest(session, "-p", "fakecuda", *selection)


@nox.session(default=False)
def reference(session):
    """The long reference cases and the paper's tables."""
    install(session, *PYTEST, *BACKENDS["numpy"][0])
    pytest(session, "--ignore=tests/libraries", marked="reference")


@nox.session
def jax(session):
    """That a potential which JAX is tracing is refused."""
    install(session, *PYTEST, ".", "jax")
    session.run("pytest", "-q", "tests/libraries/test_jax.py", *session.posargs)


@nox.session
@nox.parametrize("provider", ["ducc", "fftw", "mkl"], ids=["ducc", "fftw", "mkl"])
def fft(session, provider):
    """An optional FFT provider."""
    install(session, *PYTEST, f".[{provider}]")
    session.run("pytest", "-q", f"--fft={provider}", "tests/test_fft.py", *session.posargs)


@nox.session(allow_parallel=False)  # ranks wait by spinning, so they need the cores
def mpi(session):
    """One grid on 2 and 3 ranks, and sweeps on mpi4py.futures."""
    install(session, *PYTEST, ".[mpi,plot]", "mpich")
    session.run("pytest", "-q", "tests/libraries/test_mpi.py", *session.posargs)


@nox.session
def wheel(session):
    """The plain install, from a wheel, run outside the checkout."""
    folder, example = Path(session.create_tmp()).resolve(), Path("examples/example2.toml").resolve()
    session.run("pip", "wheel", "-q", "--no-deps", "--wheel-dir", folder, ".")
    install(session, "--force-reinstall", max(folder.glob("becalm-*.whl")))
    session.chdir(folder)
    session.run("becalm", "info")
    session.run("becalm", "solve", example, "-o", "result.nc")
    check = "import becalm; assert abs(becalm.load('result.nc').energy - 6.637780708129) < 1e-10"
    session.run("python", "-I", "-c", check)


@nox.session
def docs(session):
    """The manual, built strictly into site/."""
    install(session, "mkdocs<2", "mkdocs-material", "mkdocstrings[python]")
    session.run("mkdocs", "build", "--strict")
