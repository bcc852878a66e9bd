"""Every check of the project. `nox` runs them all, and `nox --list` names them."""

import shutil
from pathlib import Path

import nox

nox.needs_version = ">=2026.10.20"
nox.options.default_venv_backend = "virtualenv"  # pip finds PyTorch's CPU build where uv would not
nox.options.parallel = 2  # so that one session tests while another installs
nox.options.allow_parallel = True
nox.options.error_on_external_run = True

TORCH = "torch==2.13.0"
PYTEST = ("pytest", "pytest-xdist", "hypothesis")
# What each backend's session needs, and which tests it adds to those that take a backend.
BACKENDS = {
    "numpy": ([".[plot,fast]", "dask[distributed]", "xarray"], ["--ignore=tests/libraries"]),
    "strict": ([".", "array-api-strict"], ["--only-portable"]),
    "torch": ([".[plot]", TORCH], ["--only-portable", "--also=test_torch"]),
    "torch-cuda": ([".[plot]", "torch"], ["--only-portable", "--also=test_torch"]),
    "cupy": ([".[cupy]"], ["--only-portable", "--also=test_cupy"]),
}


def install(session, *packages):
    """Only the modules that get imported are compiled, and each of those only once."""
    session.env["PYTHONDONTWRITEBYTECODE"] = None
    session.install("--no-compile", *packages)


def pytest(session, *arguments):
    session.run("pytest", "-q", "-n", "auto", "--dist=worksteal", *arguments, *session.posargs)


def has_cuda(session):
    finder = shutil.which("nvidia-smi")
    listing = finder and session.run(
        finder, "-L", external=True, silent=True, success_codes=range(256)
    )
    return bool(listing) and "GPU 0" in listing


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
    if backend in ("cupy", "torch-cuda") and not has_cuda(session):
        session.skip("no CUDA device")
    packages, selection = BACKENDS[backend]
    install(session, *PYTEST, *packages)
    pytest(session, f"--backend={backend}", *selection)


@nox.session
def cupy_signatures(session):
    """What can be checked of CuPy without a device."""
    install(session, *PYTEST, ".[cupy]")
    session.run("pytest", "-q", "tests/libraries/test_cupy.py")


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
