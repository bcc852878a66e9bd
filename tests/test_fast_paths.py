"""Blocks, threads and mixed precision, held to the portable definitions."""

import os
import threading

import numpy as np
import pytest
from helpers import (
    MODELS,
    TRAP,
    Saturating,
    cube,
    flat,
    hamiltonian_of,
    host,
    run_python,
    smooth_state,
)
from pytest import approx
from recording import quietly, record_calls, with_recorded_transforms

from becalm import RLBFGS, SLP, LeeHuangYang, Problem, get_backend, solve
from becalm._backends import numpy_backend
from becalm._backends.base import Backend
from becalm._operators import hessian
from becalm._operators.energy import evaluate

LARGE = Problem(cube(8, 384, 350), TRAP, 300)


class CallsNumPy(Saturating):
    def potential(self, density):
        return np.asarray(super().potential(np.maximum(density, 0)))


@pytest.mark.slow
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
def test_the_same_iterates_as_the_plain_array_api(monkeypatch, changes, method):
    problem = LARGE.replace(**changes)
    blocks = record_calls(monkeypatch, numpy_backend, "map_in_blocks")
    fast, plain = (
        quietly(problem, method, initial="exp(-r^2 / 8)", max_iterations=4, backend=backend)
        for backend in (get_backend(threads=2), Backend("array_api_compat.numpy"))
    )
    assert abs(fast.psi - plain.psi).max() < 1e-11
    assert fast.energy == approx(plain.energy, abs=1e-11)
    assert blocks


@pytest.mark.parametrize("threads", [1, 2])
def test_a_formula_sees_only_blocks_and_the_threads_share_them(monkeypatch, threads):
    seen = []

    class Watched(Saturating):
        def potential(self, density):
            seen.append((density.size, threading.get_ident()))
            return super().potential(density)

    problem, backend = LARGE.replace(terms=[Watched(3.0)]), get_backend(threads=threads)
    quietly(problem, RLBFGS(), initial="exp(-r^2 / 8)", max_iterations=2, backend=backend)
    sizes, workers = zip(*seen, strict=True)
    assert 1000 < max(sizes) < 384 * 350 / 2
    assert len(set(workers)) == threads


@pytest.mark.slow
def test_the_long_sums_of_the_optimiser_go_in_blocks(monkeypatch):
    backend, calls = get_backend(threads=2), record_calls(monkeypatch, numpy_backend, "in_blocks")
    random = np.random.default_rng(0)
    rows, vector = random.normal(size=(2, 3, 300_001)), random.normal(size=(2, 1, 300_001))
    weights = random.normal(size=(2, 1, 3))
    for fast, plain in (
        (backend.products(rows, vector), vector @ rows.mT),
        (backend.combination(vector, weights, rows), vector + weights @ rows),
        (backend.scale(rows.copy(), vector), rows * vector),
    ):
        assert abs(fast - plain).max() < 1e-13 * abs(plain).max()
    assert [len(blocks) > 1 for _, blocks in calls] == [True] * 3


def test_the_thread_count_does_not_change_a_bit():
    one, three = (solve(LARGE, backend=get_backend(threads=n)) for n in (1, 3))
    assert (one.psi == three.psi).all()


@pytest.mark.slow
def test_newton_steps_in_single_precision_reach_the_double_precision_answer(place):
    problem = Problem(cube(8, 64, 64, 64), TRAP + " + 1000 + 20 * sin(pi * x / 4)^2", 300)
    backend, seen = with_recorded_transforms(place)
    mixed, plain = solve(problem, tol=1e-10, backend=backend), solve(problem, RLBFGS(), tol=1e-10)
    assert abs(host(mixed.psi) - plain.psi).max() < 1e-10
    assert np.mean([each.single for each in seen if each.shape == (64, 64, 64)]) > 0.6


@pytest.mark.parametrize(("offset", "single"), [(0, True), (80, False)])
def test_starts_run_in_single_precision_unless_an_offset_takes_its_digits(place, offset, single):
    backend, seen = with_recorded_transforms(place)
    state = solve(
        Problem(cube(6, 48, 48), f"{TRAP} + {offset}", 20, 0.7), starts=4, backend=backend
    )
    vortex = solve(Problem(cube(6, 48, 48), TRAP, 20, 0.7), initial="(x + i * y) * exp(-r^2 / 2)")
    assert float(state.energy) - offset == approx(vortex.energy, abs=1e-11)
    assert any(each.single for each in seen) == single
    assert max(each.items for each in seen) == 4


@pytest.mark.parametrize("model", ["2d", "power-law"])
def test_the_hessian_of_one_real_gas_works_out_its_diagonal_once(backend, model, monkeypatch):
    problem, operator = MODELS[model], hamiltonian_of(MODELS[model], backend)
    psi, vector = (flat(operator, smooth_state(problem, seed)) for seed in (1, 2))
    calls, results = record_calls(monkeypatch, hessian, "second_variation"), []
    for convert, count in ((backend.asarray, 1), (backend.as_complex, 3)):
        calls.clear()
        apply = hessian.Hessian(operator, evaluate(operator, convert(psi)))
        results.append([host(apply(convert(n * vector))) for n in (1, 2, 3)])
        assert len(calls) == count
    assert np.array(results[0]) == approx(np.array(results[1]), abs=1e-11)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_default_threads_respect_affinity_and_omp_num_threads():
    report = "import becalm; print(becalm.get_backend().threads)"
    assert run_python(report, env=os.environ | {"OMP_NUM_THREADS": "1"}) == "1\n"
    pin = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); "
    assert run_python(pin + report, env=os.environ | {"OMP_NUM_THREADS": "8"}) == "1\n"
