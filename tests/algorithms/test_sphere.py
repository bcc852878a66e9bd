import numpy as np
import pytest
from helpers import host
from matrices import SIZE, WEIGHT, vectors
from pytest import approx

from becalm._algorithms.sphere import Sphere
from becalm._backends import Space

POPULATIONS = np.array([[0.3, 0.7], [0.9, 0.1]])


@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize("pooled", [False, True])
def test_normalising_scales_each_fixed_norm_within_the_support(backend, pooled, complex_values):
    x, support = vectors(2, 2, complex_values=complex_values), 1.0 * (vectors(2, seed=5) > 0)
    sphere = Sphere(
        Space(backend, WEIGHT), None if pooled else POPULATIONS, backend.asarray(support)
    )
    squares = WEIGHT * (abs(x * support) ** 2).sum(axis=(1, 2) if pooled else 2, keepdims=True)
    expected = x * support * np.sqrt((1 if pooled else POPULATIONS[..., None]) / squares)
    assert host(sphere.normalise(backend.asarray(x))) == approx(expected, abs=1e-14)


@pytest.mark.parametrize("pooled", [False, True])
def test_projections_are_those_of_least_squares(backend, pooled):
    sphere = Sphere(Space(backend, WEIGHT), None if pooled else POPULATIONS)
    x, vector = (backend.asarray(vectors(2, 2, seed, complex_values=True)) for seed in (1, 2))
    x = sphere.normalise(x)

    def rows(field):
        return np.ascontiguousarray(host(field)).reshape(-1, SIZE * (1 + pooled)).view(float)

    for project, normals in ((sphere.project, [x]), (sphere.project_with_phase, [x, 1j * x])):
        found = rows(project(x, vector))
        for n, row in enumerate(rows(vector)):
            span = np.transpose([rows(normal)[n] for normal in normals])
            assert found[n] == approx(row - span @ np.linalg.lstsq(span, row)[0], abs=1e-13)
