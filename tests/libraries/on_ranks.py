"""What each rank runs for test_mpi.py: `mpiexec -n N python on_ranks.py CHECK FOLDER`."""

import errno
import itertools
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from closeness import assert_within
from families import WITHOUT_SLP, families
from helpers import MODELS, TRAP, cube, smooth_state
from mpi4py import MPI
from oscillator_modes import spectrum_of
from pytest import approx

import becalm
from becalm import RLBFGS, SLP, AdaptiveSLP, Grid, LeeHuangYang, Problem, solve
from becalm._plot.patterns import gather_patterns
from benchmarks.paper_tables import quietly

COMM = MPI.COMM_WORLD
SPREAD = becalm.get_backend(comm=COMM)
LEVELS = Problem(Grid([(-8, 9), (-8, 8)], (251, 190)), "r^2 / 2 + 5 * sin(x)^2", 300)


def agree(problem, method=None, **options):
    spread, serial = (quietly(problem, method, backend=b, **options) for b in (SPREAD, None))
    assert spread.energy == approx(serial.energy, abs=1e-10), problem
    assert list(map(type, spread.warnings)) == list(map(type, serial.warnings))
    assert len(set(COMM.allgather((float(spread.energy), spread.iterations, *spread.rms)))) == 1
    whole = spread.gather()
    if COMM.rank:
        assert whole is None
    else:
        assert_within(abs(whole) ** 2, serial.density, 1e-6)
    return spread, serial


def richer_models(folder):
    for name, build in families(cube(7, 41, 35)).items():
        if (problem := build(2.0, 3.0)).grid.ndim == 1:
            continue
        spread, serial = agree(problem, starts=2)
        assert spread.error == approx(serial.error, rel=0.5, abs=1e-10), name
        becalm.save(spread, folder / "state.nc")
        loaded = becalm.load(folder / "state.nc", backend=SPREAD)
        if name != "local-fields":  # whose own term comes back without its code
            assert solve(loaded.problem, backend=SPREAD, starts=1).energy == approx(serial.energy)
        if name not in WITHOUT_SLP:
            agree(problem, SLP(0.05), max_iterations=5)


def models(_):
    for problem in MODELS.values():
        if problem.grid.ndim == 1:
            problem = problem.replace(grid=cube(7, 41, 35), potential=TRAP)
        agree(problem, starts=1)
        agree(problem, RLBFGS())
        agree(problem, AdaptiveSLP(0.1, 0.05), initial=smooth_state(problem), max_iterations=5)
    agree(LEVELS)
    agree(
        LEVELS.replace(potential=np.hypot(*LEVELS.grid.coordinates()) ** 2),
        initial=solve(MODELS["2d"]),
    )
    agree(MODELS["2d"], SLP(0.1, kappa="bound"), max_iterations=5)
    agree(Problem(cube(5, 64, 65), TRAP, 2000))
    agree(
        Problem(
            Grid([(-3, 3)] * 3, (37, 50, 35), ["neumann", "periodic", "dirichlet"]),
            "3 * y^2 + z",
            9,
        )
    )
    agree(Problem(cube(12, 71, 68), 0, -40, terms=[LeeHuangYang(120)]))
    spread, serial = agree(Problem(cube(7, 67, 64), "(x^2 + 1.2 * y^2) / 2", 100, 0.65), starts=4)
    assert becalm.find_vortices(spread) == approx(becalm.find_vortices(serial), abs=1e-4)


def mirrors(folder):
    """Ranks halve the same axes as one process, whether or not those are the ones they share."""
    walled = Grid([(-5, 5)] * 3, (32, 31, 30), ["periodic", "neumann", "periodic"])
    for problem in (
        Problem(cube(7, 96, 80), TRAP, [[20, 12], [12, 15]]),
        Problem(cube(7, 96, 80), TRAP + " + x / 3", 50),
        Problem(cube(7, 96, 80), TRAP + " + y / 3", 50),
        Problem(cube(6, 48, 44, 40), TRAP + " + z / 3", 50),
        Problem(cube(6, 48, 44, 40), TRAP + " + x * y / 3", 50),
        Problem(walled, TRAP, 20),
    ):
        spread, serial = agree(problem)
        assert set(spread.history.points) == set(serial.history.points)
        assert spread.history.points.max() < 0.6 * np.prod(problem.grid.shape)
    problem, options = Problem(cube(7, 96, 80), TRAP, 50), {"checkpoint": folder / "run.nc"}
    quietly(problem, None, backend=SPREAD, max_iterations=5, **options)
    assert solve(problem, backend=SPREAD, **options).energy == approx(solve(problem).energy)


def spectra(_):
    trap = "r^2 / 2"
    cylinder = becalm.Grid.cylindrical(7, (-7, 7), (28, 40), winding=1)
    cases = [
        (becalm.Problem(becalm.Grid([(-8, 8)] * 2, (128, 128)), trap, 50), {}),
        (becalm.Problem(becalm.Grid([(-7, 7)] * 2, (44, 45)), trap, 10, 0.3), {}),
        (becalm.Problem(becalm.Grid([(0, 3)] * 2, (8, 9)), 0, 10), {"wavevector": (0.3, 0.2)}),
        (becalm.Problem(cylinder, trap, 10), {"winding": -1}),
    ]
    shared = becalm.get_backend(comm=MPI.COMM_WORLD)
    for problem, options in cases:
        ours, serial = (
            becalm.excitations(becalm.solve(problem, backend=backend), 4, **options)
            for backend in (shared, "numpy")
        )
        assert abs(ours.frequencies - serial.frequencies).max() < 1e-7
        assert str(ours).splitlines()[-1] == str(serial).splitlines()[-1]


def spectrum_files(folder):
    """The slabs of a saved spectrum, and their patterns, are those of the whole."""
    for grid in (cube(6, 25, 20), cube(5, 19, 16, 18), Grid.cylindrical(6, (-6, 6), (21, 24))):
        state = quietly(Problem(grid, "r^2 / 2", [[9, 2], [2, 7]]), None, starts=1)
        *across, z = grid.coordinates()
        u = [(1 + 2j) * factor * state.psi for factor in (across[0], z * across[-1], z * z - 1)]
        whole = spectrum_of(state, [1, 2, 3j], u, np.conj(u) / 3)
        if COMM.rank == 0:
            becalm.save(whole, folder / "whole.nc")
        COMM.barrier()
        spread = becalm.load(folder / "whole.nc", backend=SPREAD)
        assert (spread.u == whole.u[:, :, SPREAD.ranks.share(grid.shape[0])]).all()
        becalm.save(spread, folder / "spread.nc")
        again = becalm.load(folder / "spread.nc")
        assert np.array_equal([again.u, again.v], [whole.u, whole.v])
        for ours, theirs in zip(gather_patterns(spread), gather_patterns(whole), strict=True):
            assert abs(ours.values) == approx(abs(theirs.values), abs=1e-6)


def files(folder):
    """Leaves a result for the next rank count to read."""
    if (folder / "result.nc").exists():
        loaded = becalm.load(folder / "result.nc", backend=SPREAD)
        assert loaded.psi.shape[0] <= 251 // COMM.size + 1
        assert solve(loaded.problem, initial=loaded, backend=SPREAD).iterations == 0
    problem = LEVELS.replace(potential=lambda x, y: (x * x + y * y) / 2)
    checkpoint = folder / "run.nc"
    if not checkpoint.exists():
        quietly(
            problem,
            None,
            backend=SPREAD,
            checkpoint=checkpoint,
            callback=lambda s: COMM.rank == 1 and s.iteration == 9,
        )
        assert becalm.load(checkpoint).iterations == 9
    becalm.save(solve(problem, backend=SPREAD, checkpoint=checkpoint), folder / "result.nc")


def memory(folder):
    """Nothing that a rank allocates is as large as a whole field."""
    largest, problem = [0], Problem(cube(8, 96, 80, 80), TRAP, 200)

    def watch(frame, event, value):
        if event == "return" and isinstance(value, np.ndarray):
            largest[0] = max(largest[0], value.size)

    sys.setprofile(watch)
    becalm.save(solve(problem, backend=SPREAD, checkpoint=folder / "run.nc"), folder / "result.nc")
    becalm.load(folder / "result.nc", backend=SPREAD)
    sys.setprofile(None)
    assert 96 * 80 * 80 / COMM.size <= largest[0] < 96 * 80 * 80


def accuracy(_):
    walled = Grid([(-2, 2), (-5, 5)], (21, 30), ["dirichlet", "periodic"])
    for problem in (
        Problem(cube(3, 24, 21), TRAP + " - 300 * exp(-((x - 1.13)^2 + y^2) / 0.01)", 20),
        Problem(walled, lambda x, y: x * x + y * y, 30),
        Problem(cube(4, 14, 13, 12), TRAP, 50),
        Problem(cube(4, 25, 24), sum(x * x for x in cube(4, 25, 24).coordinates()), 50),
    ):
        spread, serial = (quietly(problem, None, backend=b) for b in (SPREAD, None))
        assert spread.error == approx(serial.error, rel=1e-2)
        spread, serial = (quietly(problem, None, accuracy=1e-6, backend=b) for b in (SPREAD, None))
        assert spread.energy == approx(serial.energy, abs=2 * serial.error)
        assert len(spread.warnings) == len(serial.warnings)
        assert len(set(COMM.allgather((spread.error, spread.problem.grid)))) == 1


def refusals(_):
    def bad_on_one_rank(x, y):
        return x * y * (np.nan if COMM.rank == 1 else 1)

    for problem, message in (
        (MODELS["1d"], "cannot be spread"),
        (LEVELS.replace(potential=bad_on_one_rank), "finite"),
    ):
        with pytest.raises(ValueError, match=message):
            solve(problem, backend=SPREAD)
    with pytest.raises(ValueError, match="'numpy' only"):
        becalm.get_backend("torch", comm=COMM)


def lone_error(_):
    solve(LEVELS, backend=SPREAD, callback=lambda step: 1 / (COMM.rank != 1) and None)


def same_on_all_ranks(action):
    """The class of its error, or None."""
    try:
        action()
        outcome = None
    except (Exception, KeyboardInterrupt) as error:
        outcome = type(error)
    assert len(set(COMM.allgather(outcome))) == 1
    return outcome


def errors(folder):
    """Each is raised on all ranks, which can then go on together."""
    problem, path, odd = MODELS["2d"], folder / "state.nc", COMM.rank == 1
    becalm.save(state := solve(problem, backend=SPREAD), path)

    class LocalError(ValueError):  # which cannot be pickled
        pass

    def raising(error):
        def callback(_):
            if odd:
                raise error

        return lambda: solve(problem, backend=SPREAD, callback=callback)

    for action, kind in (
        (lambda: becalm.load(folder / "absent.nc" if odd else path, backend=SPREAD), OSError),
        (lambda: becalm.load(__file__ if odd else path, backend=SPREAD), ValueError),
        (lambda: becalm.get_backend(comm=COMM, fft="absent" if odd else None), ValueError),
        (lambda: becalm.save(state, None if odd else path), TypeError),
        (lambda: solve(problem, backend=SPREAD, tol=-1 if odd else None), ValueError),
        (lambda: becalm.solve_many(None if odd else [problem], backend=SPREAD), TypeError),
        (lambda: becalm.sweep(problem, {"beta": 1 if odd else [1]}, backend=SPREAD), TypeError),
        (lambda: becalm.find_vortices(state, component=COMM.rank), ValueError),
        (raising(KeyboardInterrupt()), KeyboardInterrupt),
        (raising(LocalError("mine")), ValueError),
    ):
        with pytest.raises(kind):
            action()
        assert becalm.load(path, backend=SPREAD).energy == state.energy


def full_disk(folder):
    """The first rank fails amid the rows that the others send, and the old file stays whole."""
    import h5netcdf

    state, path = solve(MODELS["2d"], backend=SPREAD), folder / "state.nc"
    becalm.save(state, path)
    store, writes = h5netcdf.Variable.__setitem__, itertools.count()

    def until_full(variable, *arguments):
        if variable.ndim == 2 and next(writes) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        store(variable, *arguments)

    filling = patch.object(h5netcdf.Variable, "__setitem__", until_full)
    with filling, pytest.raises(OSError, match="No space"):
        becalm.save(state, path)
    assert list(folder.iterdir()) == [path]
    assert (becalm.load(path, backend=SPREAD).psi == state.psi).all()


def faults(folder):
    """One rank runs out of memory at some call within becalm. No rank may be left waiting."""
    package, path = str(Path(becalm.__file__).parent), folder / "state.nc"
    problem = MODELS["2d"].replace(potential=lambda x, y: x * x + y * y / 2)

    def everything():
        state = quietly(problem, None, backend=SPREAD, checkpoint=folder / "run.nc")
        becalm.save(state, path)
        quietly(problem, None, backend=SPREAD, accuracy=1e-4)
        becalm.find_vortices(loaded := becalm.load(path, backend=SPREAD))
        loaded.gather()

    def with_fault(rank, call):
        calls = itertools.count()

        def trace(frame, *_):
            where = frame.f_code.co_filename
            # The entry points and the communicator are what must catch the fault.
            within = where.startswith(package) and "ranks" not in where[len(package) :]
            within &= frame.f_back.f_code.co_filename.startswith(package)
            if within and frame.f_code.co_name != "ranks_of" and next(calls) == call:
                raise MemoryError

        if COMM.rank == 0:
            (folder / "run.nc").unlink(missing_ok=True)
        sys.settrace(trace if COMM.rank == rank else None)
        outcome = same_on_all_ranks(everything)
        sys.settrace(None)
        return outcome, COMM.bcast(next(calls), rank)

    outcome, calls = with_fault(0, None)
    places = np.linspace(0, calls, 24, endpoint=False).astype(int)
    outcomes = {with_fault(n % COMM.size, call)[0] for n, call in enumerate(places)}
    assert outcome is None
    assert MemoryError in outcomes


def stationary_states(_):
    problem = Problem(cube(8, 64, 63), "r^2 / 2", 50)
    for start in (
        "tanh(x - 0.3) * exp(-r^2)",
        lambda x, y: (x + 1j * y) ** 2 / np.cosh(x * x + y * y),
    ):
        spread, serial = (becalm.stationary(problem, start, backend=b) for b in (SPREAD, None))
        assert spread.converged
        assert spread.energy == approx(serial.energy, abs=1e-10)
        assert len(set(COMM.allgather(spread.iterations))) == 1


def dynamics(folder):
    problems = [build(2.0, 3.0) for build in families(cube(7, 41, 35)).values()]
    driven = Problem(cube(7, 41, 35), "where(r < 5, x * step(t - 0.02), inf)", 5, "t")
    cases = [(p, {"dt": 0.02, "damping": g}) for p in problems if p.grid.ndim > 1 for g in (0, 0.1)]
    for n, (problem, options) in enumerate([*cases, (driven, {"tol": 1e-4})]):
        with warnings.catch_warnings(action="ignore"):
            spread, serial = (
                becalm.evolve(problem, "exp(-r^2)", [0, 0.04], backend=b, checkpoint=c, **options)
                for b, c in ((SPREAD, folder / f"run{n}.nc"), (None, None))
            )
        assert list(map(str, spread.warnings)) == list(map(str, serial.warnings))
        for name in ("psi", "energy", "centre", "rms", "angular_momentum"):
            stored = getattr(becalm.load(folder / f"run{n}.nc"), name)
            assert stored == approx(getattr(serial, name), abs=1e-10), (problem, name)


def communicators(_):
    """MPICH has room for 2048."""
    kept = [becalm.get_backend(comm=COMM) for _ in range(2100)]
    for _ in range(2100):
        backend = becalm.get_backend(comm=(own := COMM.Dup()))
        own.Free()
    assert (
        solve(MODELS["2d"], backend=backend).energy == solve(MODELS["2d"], backend=kept[0]).energy
    )
    MPI.Finalize()


def futures(_):
    from mpi4py.futures import MPICommExecutor

    problem = MODELS["rotating"].replace(potential=lambda x, y: x * x + y * y)
    with MPICommExecutor() as executor:
        if executor is not None:
            states = becalm.sweep(problem, {"beta": [1, 5, 9]}, executor=executor)
            assert all((state.psi == solve(state.problem).psi).all() for state in states)
            assert (solve(problem, executor=executor).psi == solve(problem).psi).all()


if __name__ == "__main__":
    warnings.simplefilter("error", UserWarning)
    globals()[sys.argv[1]](Path(sys.argv[2]))
