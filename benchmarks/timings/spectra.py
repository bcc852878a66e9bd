"""Time ten Bogoliubov modes beside their ground state, and beside ARPACK."""

import time
import warnings
from statistics import median

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

import becalm
from becalm._api.excitations import condensate_of
from becalm._excitations.operator import Bogoliubov
from benchmarks.cases import SPECTRA
from benchmarks.report import median_time, table, timed

COUNT = 10
RUNS, ONCE = 3, 5  # a run of more seconds than the second is not repeated
PATIENCE = 3  # ARPACK is stopped after so many times becalm's time


def arpack(state: becalm.GroundState, seconds: float) -> np.ndarray | None:
    """The frequencies, or None if it runs out of time.

    It gets the same K, in the form that suits it best: (SK)² on u − v alone, which is real and
    half the size, and whose wanted values lie at one end.
    """
    operator = Bogoliubov(condensate_of(state, state.problem))
    size, signs, deadline = state.psi.size, operator.signs, time.monotonic() + seconds

    def squared(vector: np.ndarray) -> np.ndarray:
        if time.monotonic() > deadline:
            raise TimeoutError
        row = np.concatenate([vector, -vector])[None]
        return (signs * operator(signs * operator(row)))[0, :size]

    matrix = LinearOperator((size, size), squared, dtype=float)
    try:
        values = eigs(
            matrix, COUNT + 1, which="SR", v0=state.psi.ravel() * _noise(size), ncv=60, tol=1e-7
        )[0]
    except TimeoutError:
        return None
    return np.sort(abs(values) ** 0.5)[1:]


def _noise(size: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=size)


def row(name: str) -> list[str]:
    state = becalm.solve(SPECTRA[name])
    ground = median_time(lambda: becalm.solve(SPECTRA[name]), RUNS)
    times = []
    while len(times) < RUNS and max(times, default=0) < ONCE:
        seconds, spectrum = timed(lambda: becalm.excitations(state, COUNT, progress=False))
        times.append(seconds)
    seconds = median(times)
    theirs, values = timed(lambda: arpack(state, PATIENCE * seconds))
    if values is None:
        against = f"stopped unconverged at {theirs:.3g}"
    else:
        against = f"{theirs:.3g}, and agrees to {abs(values - spectrum.frequencies).max():.0e}"
    return [name, f"{ground:.3g} ({RUNS})", f"{seconds:.3g} ({len(times)})", against]


def measure(cases=SPECTRA):
    warnings.simplefilter("error", UserWarning)
    header = ["Case", "Ground state, s", "Ten modes, s", "ARPACK, s"]
    note = (
        "becalm's times are medians of the number of runs in brackets. "
        f"ARPACK runs once, for at most {PATIENCE} times as long."
    )
    yield "spectra", table(header, map(row, cases), note)
