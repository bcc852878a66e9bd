import csv
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from helpers import TRAP, cube
from test_cli import GOOD, run
from threadpoolctl import threadpool_limits

from becalm import BoxWarning, ConvergenceWarning, Problem, solve, sweep

SEARCHED = Problem(cube(7, 48, 48), lambda x, y: (x * x + y * y) / 2, 100, 0.6)


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@contextmanager
def dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client.get_executor()


@pytest.fixture(scope="module")
def searched_here():
    with threadpool_limits(2, "blas"):  # which must change no bit either
        return solve(SEARCHED, starts=14)


@pytest.mark.slow
@pytest.mark.parametrize(
    "engine",
    [lambda: ThreadPoolExecutor(2), processes, dask_cluster],
    ids=["threads", "processes", "dask"],
)
def test_results_do_not_depend_on_the_executor(engine, searched_here):
    array = SEARCHED.potential(*SEARCHED.grid.coordinates())
    values = {"potential": [SEARCHED.potential, 1.1 * array], "omega": [0, 0.6]}
    with engine() as executor:
        states = sweep(SEARCHED, values, executor=executor, starts=3)
        searched = solve(SEARCHED, executor=executor, starts=14)
    assert [state.problem.omega for state in states] == [0, 0.6, 0, 0.6]
    assert states[0].problem.potential is SEARCHED.potential
    assert states[0]._origin.basis.backend.threads == 1
    for state in states:
        assert (state.psi == solve(state.problem, starts=3).psi).all()
    assert (searched.psi == searched_here.psi).all()


def test_a_sweep_on_every_backend(backend):
    states = sweep(Problem(cube(8, 64)), {"potential": [TRAP, "2 * x^2"]}, backend=backend)
    assert [float(state.energy) for state in states] == pytest.approx([0.5, 1])


def test_failures_and_doubts_name_their_points():
    with pytest.warns((ConvergenceWarning, BoxWarning)) as caught:
        states = sweep(Problem(cube(6, 48, 48), TRAP), {"beta": [-10, 0, 2000]})
    assert [state is None for state in states] == [True, False, False]
    assert "beta=-10 failed with NoGroundStateError" in str(caught[0].message)
    assert (caught[1].category, str(caught[1].message)[:12]) == (BoxWarning, "at beta=2000")


@pytest.mark.slow
def test_a_worker_that_dies_costs_no_other_result():
    potentials = [TRAP, lambda x: os._exit(1), TRAP, TRAP]
    with processes() as pool, pytest.warns(ConvergenceWarning, match="BrokenProcessPool"):
        states = sweep(Problem(cube(8, 64)), {"potential": potentials}, executor=pool)
    assert [state is None for state in states] == [False, True, False, False]


@pytest.mark.parametrize(
    ("values", "options"),
    [({"omgea": [1]}, {}), ({"beta": [1, "two"]}, {}), ({"beta": [1]}, {"toll": 1})],
)
def test_mistakes_are_refused_before_any_work(values, options):
    with pytest.raises((ValueError, TypeError), match=r"Did you mean|beta 'two' is not a valid"):
        sweep(SEARCHED, values, callback=pytest.fail, **options)


@pytest.mark.slow
def test_the_command_does_only_what_is_missing(tmp_path):
    file, folder = tmp_path / "scan.toml", tmp_path / "scan-sweep"

    def rows(text, *options):
        file.write_text(text)
        done = run("sweep", file, *options)
        with (folder / "sweep.csv").open(encoding="utf-8") as stream:
            return done, list(csv.DictReader(stream))

    done, first = rows(GOOD + "[sweep]\nbeta = [0, 5]", "--workers", 1)
    assert (done.exit_code, float(first[0]["energy"])) == (0, pytest.approx(1))
    assert (folder / "sweep.png").exists()
    (folder / first[0]["file"]).write_bytes(b"damaged")
    done, second = rows(GOOD + "[sweep]\nbeta = {start = 0, stop = 10, count = 3}")
    assert "2 run now" in done.stdout
    assert [(row["energy"], row["file"]) for row in second[:2]] == [
        (row["energy"], row["file"]) for row in first
    ]
    done, third = rows(GOOD + '[sweep]\npotential = ["+x^2", "-1 / x"]')
    assert done.exit_code == 1
    assert [row["potential"] for row in third] == ["'+x^2", "'-1 / x"]
    assert "must be finite" in third[1]["remark"]
