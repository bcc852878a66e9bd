"""`solve_many`: each item ends as it would alone, whatever shares its batch."""

import dataclasses
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from costs import slow, slow_except
from helpers import MODELS, OVAL, TRAP, Saturating, cube, host
from pytest import approx
from recording import quietly, with_recorded_transforms

from becalm import (
    RLBFGS,
    SLP,
    AdaptiveSLP,
    BoxWarning,
    ConvergenceWarning,
    PowerLaw,
    Problem,
    ResolutionWarning,
    solve,
    solve_many,
)
from becalm._operators.preconditioners import choice

LINE = MODELS["1d"]
LINES = [LINE.replace(beta=beta) for beta in (20, 0.5, 60)]


def varied(problem):
    """Three problems of one kind, which differ in every parameter."""

    def scaled(term, factor):
        name = dataclasses.fields(term)[0].name
        return dataclasses.replace(term, **{name: getattr(term, name) * factor})

    def steeper(potential, factor):
        if isinstance(potential, tuple):
            return [steeper(entry, factor) for entry in potential]
        return f"{factor} * ({potential})"

    return [
        problem.replace(
            potential=steeper(problem.potential, trap),
            beta=(np.array(problem.beta) * factor).tolist(),
            omega=problem.omega * factor,
            terms=[scaled(term, factor**2) for term in problem.terms],
            populations=problem.populations and (0.3 * factor, 1 - 0.3 * factor),
        )
        for trap, factor in ((1, 1), (1.2, 0.3), (0.9, 0.8))
    ]


def with_warnings(problems, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        states = solve_many(problems, *arguments, **options)
    return states, [(each.category, str(each.message)) for each in caught]


def assert_same(state, lone):
    digits = 1e4 * float(np.finfo(host(lone.energy).dtype).eps)
    assert (state.iterations, state.converged) == (lone.iterations, lone.converged)
    assert host(state.psi).dtype == host(lone.psi).dtype
    for name in ("psi", "energy", "mu", "rms", "angular_momentum", "populations"):
        np.testing.assert_allclose(
            host(getattr(state, name)), host(getattr(lone, name)), digits, digits, err_msg=name
        )
    for name in ("energy", "relaxed_energy", "tau", "points"):
        np.testing.assert_allclose(
            getattr(state.history, name), getattr(lone.history, name), digits, err_msg=name
        )
    assert state.minima == approx(lone.minima, rel=digits)
    assert list(map(repr, state.warnings)) == list(map(repr, lone.warnings))


def assert_each_is_its_lone_solve(problems, *arguments, **options):
    states, _ = with_warnings(problems, *arguments, **options)
    for state, problem in zip(states, problems, strict=True):
        assert_same(state, quietly(problem, *arguments, **options))
    return states


@pytest.mark.parametrize("precision", ["backend", "single"])
@pytest.mark.parametrize("method", [None, RLBFGS()], ids=repr)
@pytest.mark.parametrize("model", slow_except(MODELS, "1d", "rotating", "walls", "mixture"))
def test_descents(place, request, model, method, precision):
    backend = request.getfixturevalue(precision)
    states = assert_each_is_its_lone_solve(varied(MODELS[model]), method, starts=1, backend=backend)
    assert all(state.converged for state in states)


@pytest.mark.parametrize("precision", ["backend", "single"])
@pytest.mark.parametrize("method", [SLP(0.05), AdaptiveSLP(0.1, 0.05, order=1)], ids=["slp", "tau"])
@pytest.mark.parametrize("model", slow_except(MODELS, "1d", "rotating", "rabi"))
def test_the_papers_methods(place, request, model, method, precision):
    options = {"tol": 0.02, "max_iterations": 40, "backend": request.getfixturevalue(precision)}
    assert_each_is_its_lone_solve(varied(MODELS[model]), method, **options)


@pytest.mark.parametrize("kappa", ["adaptive", "reduced", "bound", slow(200.0)])
def test_each_rule_for_kappa_to_the_default_tolerance(backend, kappa):
    problems = [Problem(cube(6, 32), TRAP, beta) for beta in (10, 0, 3)]
    states = assert_each_is_its_lone_solve(problems, SLP(0.1, kappa=kappa), backend=backend)
    assert len({state.iterations for state in states}) == 3


@pytest.mark.parametrize(
    "problems",
    [
        [Problem(cube(8, 128), f"(x^2 - 9)^2 / 16 + x / {n}", -n / 100) for n in (100, 200, 150)],
        slow([Problem(cube(12, 192), TRAP, [[100, g], [g, 100]]) for g in (150, 300, 120)]),
    ],
    ids=["attractive", "immiscible"],
)
def test_searches(backend, problems):
    states = assert_each_is_its_lone_solve(problems, starts=6, seed=3, backend=backend)
    assert max(len(state.minima) for state in states) > 1


@pytest.mark.slow
def test_searches_among_vortices(backend):
    """Only NumPy rounds a batch as it rounds one item, and soft modes magnify the difference."""
    problems = [Problem(cube(6, 40, 40), OVAL, 40, omega) for omega in (0.7, 0.2, -0.6)]
    options = {"starts": 6, "seed": 2, "backend": backend}
    states = solve_many(problems, **options)
    for state, problem in zip(states, problems, strict=True):
        lone = solve(problem, **options)
        assert float(state.energy) == approx(float(lone.energy), abs=1e-12)
        assert len(state.minima) == len(lone.minima)
        if backend.name == "numpy":
            assert_same(state, lone)
    assert max(len(state.minima) for state in states) > 1


def test_items_that_take_different_coarse_grids_and_newton_steps(backend):
    problems = [Problem(cube(9, 192, 192), TRAP, beta) for beta in (1000, 0, 100)]
    states = assert_each_is_its_lone_solve(problems, backend=backend)
    assert len({frozenset(state.history.points) for state in states}) > 1


def test_offsets_noise_walls_and_empty_wells_belong_to_their_items(backend):
    potentials = [
        "(x^2 - 25)^2 / 2 + 1e-3 * x",
        "x^2 / 2 + 1e9",
        "x^2 / 2",
        cube(8, 128).axes[0] ** 2 / 2 + np.random.default_rng(0).uniform(0, 9, 128),
        np.where(abs(cube(8, 128).axes[0]) < 3, 0, np.inf),
        np.where(abs(cube(8, 128).axes[0] - 4) < 2, 1, np.inf),
    ]
    problems = [Problem(cube(8, 128), potential) for potential in potentials]
    assert_each_is_its_lone_solve(problems, initial="exp(-8 * (x - 5)^2)", backend=backend)


@pytest.mark.parametrize("method", [None, RLBFGS(), SLP(0.1)], ids=repr)
def test_items_advance_together_and_cost_nothing_once_they_stop(place, method, monkeypatch):
    monkeypatch.setattr(choice, "bands_pay", lambda *_: False)  # so that counts differ
    backend, seen = with_recorded_transforms(place)
    problems = [LINE.replace(beta=beta) for beta in np.linspace(0, 60, 12)]
    tol = 1e-4 if isinstance(method, SLP) else None
    lone = []
    for problem in problems:
        solve(problem, method, tol=tol, backend=backend)
        lone.append(len(seen))
        seen.clear()
    states = solve_many(problems, method, tol=tol, backend=backend)
    assert len({state.iterations for state in states}) > 3
    assert len(seen) < max(lone) + 2 * len(problems)
    assert sum(transform.items for transform in seen) <= sum(lone)


def test_each_item_stops_at_its_first_residual_within_the_tolerance(backend):
    for state in solve_many(LINES, RLBFGS(), tol=1e-5, backend=backend):
        assert state.history.residual[:-1].min() > 1e-5 >= float(state.residual)


def test_each_item_gets_its_own_warnings(backend):
    problems = [Problem(cube(8, 64), v, 1) for v in (TRAP, "x^2 / 200", TRAP, "200 * x^2")]
    states, issued = with_warnings(problems, backend=backend)
    kinds = [[type(warning) for warning in state.warnings] for state in states]
    assert kinds == [[], [BoxWarning], [], [ResolutionWarning]]
    assert issued == [(kinds[n][0], f"problem {n}: {states[n].warnings[0]}") for n in (1, 3)]


def test_the_cap_on_iterations_marks_only_the_items_that_reach_it(backend):
    counts = [solve(problem, backend=backend).iterations for problem in LINES]
    states = assert_each_is_its_lone_solve(LINES, max_iterations=min(counts), backend=backend)
    assert [state.converged for state in states] == [count == min(counts) for count in counts]
    assert min(counts) < max(counts)


@pytest.mark.slow
def test_problems_of_many_kinds_keep_their_order(backend):
    names = ["1d", "mixture", "attractive", "rabi", "2d", "power-law", "own-terms"]
    problems = [varied(MODELS[name])[n] for n in range(2) for name in names]
    problems += [MODELS["attractive"].replace(beta=3), MODELS["2d"].replace(omega=0.2)]
    states = assert_each_is_its_lone_solve(problems, starts=1, backend=backend)
    assert [state.problem.beta for state in states] == [problem.beta for problem in problems]


@dataclass(frozen=True)
class Fragile(Saturating):
    def potential(self, density):
        if self.strength == 13:
            raise ZeroDivisionError("an unlucky strength")
        return super().potential(density)


PLANE = Problem(cube(6, 40, 40), TRAP, -1)
WITH_TERMS = LINE.replace(beta=0, terms=[PowerLaw(-0.1, 6), Fragile(1.0)])


@pytest.mark.parametrize(
    ("good", "changes", "cause"),
    [
        (PLANE, {"beta": -7}, "NoGroundStateError: the condensate collapses"),
        (WITH_TERMS, {"terms": [PowerLaw(-90, 6), Fragile(1.0)]}, "NoGroundStateError.*spike"),
        (MODELS["rotating"], {"omega": 1.5}, "NoGroundStateError: the rotation is too fast"),
        (LINE, {"potential": "sqrt(x)"}, "InputError: potential"),
        (LINE, {"potential": "1e200 * x^2"}, "RangeError"),
        (WITH_TERMS, {"terms": [PowerLaw(-0.1, 6), Fragile(13.0)]}, "ZeroDivisionError: an unl"),
    ],
    ids=["known-collapse", "collapse", "flies-apart", "nan", "overflow", "raises"],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_failure_spoils_no_other_item(backend, good, changes, cause):
    first, *others = varied(good) if good is not WITH_TERMS else [good, good.replace(beta=1), good]
    with pytest.warns(ConvergenceWarning, match=f"^problem 1 failed with {cause}") as caught:
        states = solve_many([first, good.replace(**changes), *others], starts=1, backend=backend)
    assert sum(each.category is ConvergenceWarning for each in caught) == 1
    assert states.pop(1) is None
    for state, problem in zip(states, [first, *others], strict=True):
        assert_same(state, solve(problem, starts=1, backend=backend))


def test_a_batch_goes_in_pieces_when_memory_is_short(place, monkeypatch):
    backend, seen = with_recorded_transforms(place)
    problems = [MODELS["2d"].replace(beta=beta) for beta in range(9)]
    whole = solve_many(problems, backend=backend)
    assert max(transform.items for transform in seen) == 9
    field = 8 * np.prod(problems[0].grid.shape)
    for fields, sizes in ((120, range(2, 9)), (1, [1])):
        seen.clear()
        monkeypatch.setattr(type(backend), "free_memory", lambda _, free=fields * field: free)
        for state, expected in zip(solve_many(problems, backend=backend), whole, strict=True):
            assert_same(state, expected)
        assert max(transform.items for transform in seen) in sizes


def test_a_batch_that_runs_out_of_memory_is_halved(backend, monkeypatch):
    reshape, refused = type(backend).reshape, []

    def cramped(self, array, shape):
        if array.ndim == 3 and array.shape[0] > 2:
            refused.append(array.shape[0])
            raise MemoryError
        return reshape(self, array, shape)

    monkeypatch.setattr(type(backend), "reshape", cramped)
    assert_each_is_its_lone_solve(LINES * 2, backend=backend)
    assert refused


@pytest.mark.parametrize("method", [None, AdaptiveSLP(0.1, 0.05)], ids=repr)
def test_the_callback_sees_each_item_under_its_place_and_stops_one_alone(backend, method):
    problems, steps = [LINES[0], MODELS["mixture"], *LINES[1:]], {n: [] for n in range(4)}

    def callback(step):
        steps[step.item].append(step)
        return (step.item, step.iteration) == (2, 3)

    options = {"tol": 1e-4, "backend": backend}
    states, issued = with_warnings(problems, method, callback=callback, **options)
    assert issued[0][1].startswith("problem 2: not converged after 3 iterations")
    assert {text[:10] for _, text in issued} == {"problem 2:"}
    for n, state in enumerate(states):
        assert [step.iteration for step in steps[n]] == list(state.history.iteration)
        assert host(steps[n][-1].psi) == approx(host(state.psi), abs=1e-12)
        if n != 2:
            assert_same(state, solve(problems[n], method, **options))


@pytest.mark.parametrize("model", ["2d", "rotating"])
def test_a_start_for_each_item(backend, model):
    problems = varied(MODELS[model])
    first = solve(problems[0], starts=1, backend=backend)
    starts = [first, None, first]
    states = solve_many(problems, initial=starts, starts=1, backend=backend)
    assert [state.iterations > 0 for state in states] == [False, True, True]
    for state, problem, start in zip(states, problems, starts, strict=True):
        assert_same(state, solve(problem, initial=start, starts=1, backend=backend))


def test_a_list_of_fields_is_one_start_for_every_mixture(backend):
    initial = ["exp(-x^2)", "exp(-(x - 1)^2)"]
    assert_each_is_its_lone_solve(varied(MODELS["mixture"])[:2], initial=initial, backend=backend)


def test_any_iterable_will_do_even_an_empty_one():
    assert solve_many([]) == []
    assert [state.problem for state in solve_many(iter(LINES))] == LINES


@pytest.mark.parametrize(
    ("problems", "options", "error", "words"),
    [
        (LINE, {}, TypeError, "must be a list"),
        ([LINE, "x^2"], {}, TypeError, "must be a becalm.Problem"),
        (LINES, {"checkpoint": "run.nc"}, ValueError, "no checkpoint"),
        (LINES, {"initial": [None, None]}, ValueError, "2 states, for 3 problems"),
        (LINES, {"initial": "1", "starts": 4}, ValueError, "asks for a search"),
        (LINES, {"tol": -1}, ValueError, "tol"),
        (LINES, {"backend": "nmupy"}, ValueError, "Did you mean 'numpy'"),
        (LINES, {"callback": 3}, TypeError, "callback must be"),
    ],
)
def test_a_mistake_in_the_call_is_raised_at_once(problems, options, error, words):
    with pytest.raises(error, match=words):
        solve_many(problems, **options)


def test_a_callback_that_fails_for_one_item_costs_the_others_nothing():
    seen = []

    def callback(step):
        seen.append((step.item, step.iteration))
        if (step.item, step.iteration) == (1, 3):
            raise KeyError("mine")

    with pytest.warns(ConvergenceWarning, match="problem 1 failed with KeyError"):
        states = solve_many(LINES, callback=callback)
    assert [state is None for state in states] == [n == 1 for n in range(len(LINES))]
    assert len(seen) == len(set(seen))
