import numpy as np
import pytest
from helpers import host
from matrices import WEIGHT, Dense, conditioned, vectors
from pytest import approx

from becalm._algorithms.conjugacy import Conjugacy
from becalm._algorithms.secants import Secants
from becalm._backends import Space


def two_loops(gradient, pairs, first_guess):
    """Nocedal and Wright, Algorithm 7.4, without the pairs of negative curvature."""

    def dot(a, b):
        return np.vdot(a, b).real

    pairs, q, alphas = [(s, y) for s, y in pairs if dot(s, y) > 0], gradient, []
    for s, y in reversed(pairs):
        alphas.append(dot(s, q) / dot(s, y))
        q = q - alphas[-1] * y
    r = q @ first_guess.T
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        r = r + (alpha - dot(y, r) / dot(s, y)) * s
    return r


@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize("depth", [1, 3, 20])
def test_the_compact_form_is_the_two_loop_recursion(backend, depth, complex_values):
    """Through full memories, pairs of negative curvature, and the loss of an item."""
    random, secants = np.random.default_rng(0), Secants(backend, depth)
    hessians = conditioned(3, 5, 9, complex_values=complex_values)
    guesses = conditioned(7, 4, 3, complex_values=complex_values)[::-1]
    gradient, pairs = vectors(3, 2, 99, complex_values), [[], [], []]
    for step in range(9):
        found = host(secants.direction(backend.asarray(gradient), Dense(backend, guesses)))
        for n, known in enumerate(pairs):
            assert found[n] == approx(two_loops(gradient[n], known[-depth:], guesses[n]), abs=1e-11)
        direction = vectors(len(pairs), 2, step, complex_values)
        length = random.uniform(0.2, 2, (len(pairs), 1, 1))
        change = -length * direction @ hessians.mT
        change[0] *= -1 if step in (2, 6) else 1
        secants.remember(*map(backend.asarray, (direction, length, gradient, gradient + change)))
        gradient = gradient + change
        for n, known in enumerate(pairs):
            known.append((-length[n] * direction[n], change[n]))
        if step == 4:
            secants.keep(np.array([0, 2]))
            gradient, hessians, guesses, pairs = (
                v[::2] for v in (gradient, hessians, guesses, pairs)
            )


def test_conjugate_directions_follow_polak_and_ribiere_and_restart(backend):
    """Nocedal and Wright, equations 5.44 and 5.45, with a preconditioner."""
    guesses, conjugacy = conditioned(7, 4, 3), Conjugacy(Space(backend, WEIGHT))
    gradient = vectors(3, 2)
    expected, restarts = gradient @ guesses, 0
    for step in range(5):
        found = conjugacy.direction(backend.asarray(gradient), Dense(backend, guesses))
        assert host(found) == approx(expected, abs=1e-12)
        after = 0.6 * (-1) ** step * gradient + 0.3 * vectors(3, 2, seed=step + 2)[: len(guesses)]
        conjugacy.remember(found, None, *map(backend.asarray, (gradient, after)))
        ratio = np.sum((after @ guesses) * (after - gradient), axis=(1, 2), keepdims=True)
        ratio /= np.sum((gradient @ guesses) * gradient, axis=(1, 2), keepdims=True)
        expected, gradient = after @ guesses + ratio.clip(min=0) * expected, after
        restarts += (ratio < 0).sum()
        if step == 2:
            conjugacy.keep(np.array([0, 2]))
            gradient, guesses, expected = gradient[::2], guesses[::2], expected[::2]
    assert restarts
