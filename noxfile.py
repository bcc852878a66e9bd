"""Every check of the project. `nox` runs all but `reference`, and `nox --list` names them."""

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
EXTRAS = nox.project.load_toml("pyproject.toml")["project"]["optional-dependencies"]
# What each backend's session needs, and which tests it adds to those that take a backend.
BACKENDS = {
    "numpy": (["dask[distributed]", "xarray"], []),
    "strict": (["array-api-strict"], ["--only-portable"]),
    "torch": ([TORCH], ["--only-portable", "--also=test_torch"]),
    "torch-cuda": (["torch"], ["--only-portable", "--also=test_torch"]),
}
QUICK = "not slow and not reference"


def install(session, *packages):
    """Only the modules that get imported are compiled, and each of those only once."""
    session.env["PYTHONDONTWRITEBYTECODE"] = None
    session.install("--no-compile", *packages)


def site_packages(environment):
    return next(Path(environment).resolve().glob("[Ll]ib/**/site-packages"))


def install_over_common(session, *packages):
    """The session sees what `common` has installed, behind its own packages."""
    own = Path(session.virtualenv.location)
    shared = site_packages(own.with_name("common"))
    (site_packages(own) / "common.pth").write_text(str(shared), encoding="utf-8")
    install(session, *packages)


def pytest(session, *arguments, marked=""):
    session.run("python", "-m", "pytest", "-q", "-m", marked, *arguments, *session.posargs)


def run_suite(session, backend, marked):
    selection = prepare_cupy(session) if backend == "cupy" else prepare(session, backend)
    workers = "-n", "auto", "--dist=worksteal"
    pytest(session, *workers, f"--backend={backend}", *selection, marked=marked)


def prepare(session, backend):
    """Installs what the backend needs, and returns the options that select its tests."""
    if backend == "torch-cuda" and not cuda_version(session):
        session.skip("no CUDA device")
    packages, selection = BACKENDS[backend]
    install_over_common(session, *packages)
    return selection


def prepare_cupy(session):
    selection = "--only-portable", "--also=test_cupy"
    if major := cuda_version(session):
        install_over_common(session, *EXTRAS[f"cuda{min(major, 13)}"])
        return selection
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        session.skip("no CUDA device, and the pretend ones need x86-64 Linux")
    install_over_common(session, STAND_IN_CUPY)
    session.env["PYTHONPATH"] = str(Path("tests/cuda_on_host").resolve())
    return "-p", "fakecuda", *selection


def cuda_version(session):
    """The driver's major version of CUDA, or None if there is no GPU."""
    finder = shutil.which("nvidia-smi")
    report = finder and session.run(finder, external=True, silent=True, success_codes=range(256))
    found = re.search(r"CUDA (?:\w+ )?Version: *(\d+)", report or "")
    return found and int(found[1])


@nox.session(default=False)
def common(session):
    """The project and its test dependencies, installed once for the sessions that require them."""
    install(session, ".[test]")


@nox.session
def lint(session):
    """Ruff on all code, and the check that imports run one way through the layers."""
    install(session, "ruff", "import-linter")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports", "--no-cache", env={"PYTHONPATH": "src"})


@nox.session(requires=["common"])
def types(session):
    """Strict mypy on the source."""
    install_over_common(session, *EXTRAS["mpi"], TORCH, "mypy", "scipy-stubs")
    session.run("mypy")


@nox.session(requires=["common"])
def cupy(session):
    """The quick tests on CuPy: on the GPU, or else on the pretend devices of tests/cuda_on_host."""
    run_suite(session, "cupy", QUICK)


@nox.session(requires=["common"])
@nox.parametrize("backend", list(BACKENDS), ids=list(BACKENDS))
def tests(session, backend):
    """The quick tests on one backend, and on NumPy the slow ones too."""
    run_suite(session, backend, "not reference" if backend == "numpy" else QUICK)


@nox.session(requires=["common"], default=False)
@nox.parametrize("backend", ["cupy", *BACKENDS], ids=["cupy", *BACKENDS])
def reference(session, backend):
    """The long reference cases and the paper's tables, and the slow tests on other backends."""
    run_suite(session, backend, "reference" if backend == "numpy" else f"not ({QUICK})")


@nox.session(requires=["common"])
def jax(session):
    """That a potential which JAX is tracing is refused."""
    install_over_common(session, "jax")
    pytest(session, "tests/libraries/test_jax.py")


@nox.session(requires=["common"])
@nox.parametrize("provider", ["ducc", "fftw", "mkl"], ids=["ducc", "fftw", "mkl"])
def fft(session, provider):
    """An optional FFT provider."""
    install_over_common(session, *EXTRAS[provider])
    pytest(session, f"--fft={provider}", "tests/test_fft.py")


# Ranks wait by spinning, so they need the cores.
@nox.session(requires=["common"], allow_parallel=False)
def mpi(session):
    """One grid on 2 and 3 ranks, and sweeps on mpi4py.futures."""
    install_over_common(session, *EXTRAS["mpi"], "mpich")
    pytest(session, "tests/libraries/test_mpi.py")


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
    install(session, "mkdocs<2", "mkdocs-material")
    session.run("mkdocs", "build", "--strict")
