import numpy as np
import pytest
from helpers import MODELS, TRAP, cube

import becalm
from becalm import (
    RLBFGS,
    SLP,
    AdaptiveSLP,
    Dipolar,
    Experiment,
    Grid,
    PowerLaw,
    Problem,
    Rabi,
    get_backend,
    solve,
)
from becalm._errors import InputError, InputTypeError

LINE, PLANE, GOOD = cube(8, 32), cube(8, 32, 24), MODELS["1d"]
PAIR = [[1, 0], [0, 1]]

MISTAKES = [
    (lambda: Grid((1, 1), 8), "box must have lo < hi"),
    (lambda: Grid((0, np.inf), 8), "box must be finite"),
    (lambda: Grid([(0, 1)] * 4, [4] * 4), "1 to 3 axes"),
    (lambda: Grid([(0, 1)] * 2, 8), "shape must have one entry"),
    (lambda: Grid((0, 1), 8.5), "shape must be a whole number"),
    (lambda: Grid((0, 1), 8, "dirichlett"), "Did you mean 'dirichlet'"),
    (lambda: Problem(LINE, np.full(32, np.nan)), "potential must be finite"),
    (lambda: Problem(LINE, np.ones(32, complex)), "potential must be real"),
    (lambda: Problem(PLANE, np.ones((24, 32))), "transposed"),
    (lambda: Problem(PLANE, np.ones(24)), r"shape \(32, 24\)"),
    (lambda: Problem(LINE, "y^2"), "unknown name 'y'"),
    (lambda: Problem(LINE, None), "potential must be a number"),
    (lambda: Problem(LINE, beta=np.nan), "beta must be finite"),
    (lambda: Problem(LINE, beta=None), "beta must be a real number"),
    (lambda: Problem(LINE, omega=0.5), "omega must be 0 in 1D"),
    (lambda: Problem(Grid(PLANE.box, PLANE.shape, "dirichlet"), omega=0.5), "wall"),
    (lambda: Problem(LINE, beta=[[1, 2], [3, 1]]), "symmetric"),
    (lambda: Problem(LINE, beta=PAIR, populations=(0.5, 0.6)), "sum to 1"),
    (lambda: Problem(LINE, [0, 0, 0], PAIR), "one entry for each"),
    (lambda: Problem(LINE, beta=PAIR, populations=(0.5, 0.5), terms=[Rabi(1)]), "Rabi"),
    (lambda: Problem(LINE, terms=[Rabi(1)]), "two components"),
    (lambda: Problem(PLANE, terms=[Dipolar(1)]), "3D"),
    (lambda: Dipolar(1, (0, 0, 0)), "axis"),
    (lambda: PowerLaw(1, -2), "power"),
    (lambda: GOOD.replace(betta=1), "Did you mean 'beta'"),
    (lambda: SLP(0), "tau must be greater than 0"),
    (lambda: SLP(0.1, order=3), "order must be 1 or 2"),
    (lambda: SLP(0.1, kappa="adaptiv"), "Did you mean 'adaptive'"),
    (lambda: AdaptiveSLP(0.01, 0.1), "tau_final must not exceed tau0"),
    (lambda: AdaptiveSLP(0.1, 0.01, 1), "ratio"),
    (lambda: RLBFGS(0), "memory"),
    (lambda: solve(LINE), "problem must be"),
    (lambda: solve(GOOD, "slp"), "method must be"),
    (lambda: solve(GOOD, SLP), "method must be"),
    (lambda: solve(GOOD, tol=0), "tol"),
    (lambda: solve(GOOD, starts=0), "starts"),
    (lambda: solve(GOOD, initial=1, starts=4), "search"),
    (lambda: solve(GOOD, initial=np.zeros(63)), "initial is zero"),
    (lambda: solve(GOOD, initial=np.ones(64)), "initial must have the grid's shape"),
    (lambda: solve(MODELS["2d"], initial=solve(GOOD)), "initial is a state in 1D"),
    (lambda: solve(GOOD, callback=3), "callback"),
    (lambda: solve(GOOD, executor=4), "executor"),
    (lambda: solve(GOOD, backend="nunpy"), "Did you mean 'numpy'"),
    (lambda: solve(Problem(LINE, "1 / x")), "potential must be finite"),
    (lambda: solve(Problem(LINE, lambda x: 1j * x)), "potential must be real"),
    (lambda: solve(Problem(PLANE, lambda x, y: (x * y).T)), "transposed"),
    (lambda: solve(Problem(LINE, TRAP, -1), SLP(0.1, kappa="bound")), "kappa='bound'"),
    (lambda: becalm.energy(GOOD, np.ones(5)), "psi must have shape"),
    (lambda: becalm.diffuse(GOOD, np.ones(63), -1), "t must be at least 0"),
    (lambda: get_backend(fft="torch"), "works on torch arrays"),
    (lambda: get_backend(dtype=int), "dtype"),
    (lambda: get_backend(device="cuda"), "device"),
    (lambda: get_backend(threads=0), "threads"),
    (lambda: solve(GOOD, accuracy=0), "accuracy must be greater than 0"),
    (lambda: solve(GOOD, accuracy=8), "accuracy is a share"),
    (lambda: solve(GOOD, accuracy="high"), "accuracy must be a real number"),
    (lambda: solve(GOOD, SLP(0.1), accuracy=1e-6), "accuracy cannot be used with SLP"),
    (lambda: solve(GOOD, accuracy=1e-6, checkpoint="run.nc"), "checkpoint cannot be used"),
    (lambda: Grid((0, 1e-300), 8), "box must be from"),
    (lambda: Grid((-1e200, 1e200), 8), "rescale"),
    (lambda: Grid((0, 1), 10**400), "shape must be at most"),
    (lambda: RLBFGS(10**400), "memory must be at most"),
    (lambda: Problem(PLANE, omega=-1e299), "omega must be at most"),
    (lambda: Experiment("Rb87", 1e299, 100, 50), "atoms must be at most"),
    (lambda: Experiment("Rb87", 1, -1e299, 50), "scattering_length_bohr must be at most"),
    (lambda: Experiment("Rb87", 1, 100, 1e299), "trap_hz must be from"),
    (lambda: Experiment("Rb87", 1, 100, (1, 1, 1e-300)), "trap_hz must be from"),
    (lambda: Experiment("Rb87", 1e29, 1e29, (1, 1e29, 1e29)).problem(), "points along one axis"),
    (lambda: get_backend(device=3), "device must be a name"),
    (lambda: get_backend(fft=["scipy"]), "fft must be a name"),
    (lambda: get_backend(threads=True), "threads must be a whole number"),
    (lambda: get_backend(threads=10**400), "at most 65536"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_is_named(mistake, message):
    with pytest.raises((InputError, InputTypeError), match=message):
        mistake()


def test_a_device_with_no_values(torch):
    with pytest.raises(InputError, match="meta"):
        solve(GOOD, backend=get_backend("torch", device="meta"))
    with pytest.raises(InputError, match="meta"):
        solve(Problem(LINE, torch.ones(32, device="meta")))


def test_a_cap_beyond_counting_is_no_cap():
    assert solve(GOOD, SLP(0.1), max_iterations=10**400).converged
