"""Blocks, threads, fused kernels and mixed precision, held to the portable definitions."""

import os

import numpy as np
import pytest
from helpers import TRAP, Saturating, cube, run_python
from pytest import approx

from becalm import RLBFGS, SLP, LeeHuangYang, Problem, get_backend, solve
from becalm._backends.base import Backend
from becalm._backends.kernels import fusion
from benchmarks.paper_tables import quietly

LARGE = Problem(cube(8, 384, 350), TRAP, 300)


class CallsNumPy(Saturating):
    def potential(self, density):
        return np.asarray(super().potential(np.maximum(density, 0)))


@pytest.mark.parametrize("fuse", ["never", "always"])
@pytest.mark.parametrize(
    ("changes", "method"),
    [
        ({"terms": [LeeHuangYang(50)]}, RLBFGS()),
        ({"omega": 0.4}, RLBFGS()),
        ({"omega": 0.4}, SLP(0.01, kappa="bound")),
        ({"terms": [CallsNumPy(3.0)]}, SLP(0.01)),
        ({"beta": [[300, 100], [100, 200]]}, RLBFGS()),
    ],
)
def test_the_same_iterates_as_the_plain_array_api(monkeypatch, fuse, changes, method):
    monkeypatch.setenv("BECALM_FUSE", fuse)
    problem, compiled = LARGE.replace(**changes), fusion._compile.cache_info()
    fast, plain = (
        quietly(problem, method, initial="exp(-r^2 / 8)", max_iterations=4, backend=backend)
        for backend in (get_backend(threads=2), Backend("array_api_compat.numpy"))
    )
    assert abs(fast.psi - plain.psi).max() < 1e-11
    assert fast.energy == approx(plain.energy, abs=1e-11)
    if "beta" not in changes:
        assert (fusion._compile.cache_info() != compiled) == (fuse == "always")


def test_the_thread_count_does_not_change_a_bit():
    one, three = (solve(LARGE, backend=get_backend(threads=n)) for n in (1, 3))
    assert (one.psi == three.psi).all()


def test_newton_steps_in_single_precision_reach_the_double_precision_answer():
    problem = Problem(cube(8, 64, 64, 64), TRAP + " + 1000 + 20 * sin(pi * x / 4)^2", 300)
    mixed, plain = solve(problem, tol=1e-10), solve(problem, RLBFGS(), tol=1e-10)
    assert abs(mixed.psi - plain.psi).max() < 1e-10


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_default_threads_respect_affinity_and_omp_num_threads():
    report = "import becalm; print(becalm.get_backend().threads)"
    assert run_python(report, env=os.environ | {"OMP_NUM_THREADS": "1"}) == "1\n"
    pin = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); "
    assert run_python(pin + report, env=os.environ | {"OMP_NUM_THREADS": "8"}) == "1\n"
