"""JAX's arrays work as those of any array-API library. Its tracers are refused."""

import jax
import jax.numpy as jnp
import pytest
from helpers import TRAP, cube

import becalm
from becalm import PowerLaw, Problem, solve

GRID = cube(8, 64)
X = jnp.asarray(GRID.axes[0])
CALLS = {
    "potential": lambda a: solve(Problem(GRID, a * X * X)),
    "function": lambda a: solve(Problem(GRID, lambda x: a * x * x)),
    "beta": lambda a: solve(Problem(GRID, TRAP, a)),
    "term": lambda a: solve(Problem(GRID, TRAP, terms=[PowerLaw(1, a)])),
    "initial": lambda a: solve(Problem(GRID, TRAP), initial=a + X),
    "batch": lambda a: becalm.solve_many([Problem(GRID, a * X * X)]),
    "operator": lambda a: becalm.energy(Problem(GRID, TRAP), a + X),
}


@pytest.mark.parametrize("transform", [jax.grad, jax.jit, jax.jacfwd])
@pytest.mark.parametrize("call", CALLS)
def test_a_tracer_is_refused_with_the_remedy(call, transform):
    with pytest.raises(TypeError, match=r"traced by JAX.*use PyTorch"):
        transform(CALLS[call])(1.0)


def test_concrete_arrays_are_solved():
    state = solve(Problem(GRID, X * X / 2))
    assert isinstance(state.psi, jax.Array)
    assert float(state.energy) == pytest.approx(0.5, abs=1e-6)
