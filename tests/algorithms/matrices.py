"""Problems made of dense matrices, whose answers `numpy.linalg` knows."""

import numpy as np
from helpers import host

from becalm._algorithms.driver import Monitor
from becalm._algorithms.objective import Iterate, Line, Point
from becalm._algorithms.sphere import Sphere
from becalm._backends import Space
from becalm._backends.batch import Batched

SIZE = 40
WEIGHT = 0.3  # of the inner product, so that a sum that forgets it is noticed


def with_spectra(spectra, complex_values=False):
    """A symmetric or Hermitian matrix for each row of eigenvalues."""
    spectra = np.asarray(spectra, float)
    noise = np.random.default_rng(0).normal(size=(2, *spectra.shape, spectra.shape[1]))
    axes, _ = np.linalg.qr(noise[0] + 1j * noise[1] if complex_values else noise[0])
    return axes * spectra[:, None] @ axes.conj().mT


def conditioned(*conditions, complex_values=False):
    """The eigenvalues are 1, and then run from 2 to the condition number."""
    return with_spectra([[1, *np.linspace(2, c, SIZE - 1)] for c in conditions], complex_values)


def vectors(count, components=1, seed=1, complex_values=False):
    noise = np.random.default_rng(seed).normal(size=(2, count, components, SIZE))
    return noise[0] + 1j * noise[1] if complex_values else noise[0]


def norms(x):
    return np.sqrt(WEIGHT * (abs(host(x)) ** 2).sum(axis=(1, 2)))


def solved(matrices, sources):
    return np.linalg.solve(matrices, sources.mT).mT


class Dense(Batched):
    """An `Operator`, which acts away from a unit vector if it is given one."""

    def __init__(self, backend, matrices, inverse=None, normal=None):
        self.space, self.matrices, self.inverse = Space(backend, WEIGHT), matrices, inverse
        self.normal, self.products = normal, []

    def __call__(self, vector):
        backend = self.space.backend
        self.products.append((backend.precision, vector.shape[0]))
        return self.project(vector @ backend.asarray(self.matrices).mT)

    def project(self, vector):
        if self.normal is None:
            return vector
        normal = self.space.backend.asarray(self.normal)
        return vector - self.space.inner(normal, vector) * normal

    def preconditioner(self):
        return Unchanged() if self.inverse is None else Dense(self.space.backend, self.inverse)

    def in_single_precision(self):
        return self.with_attributes(space=Space(self.space.backend.in_single_precision(), WEIGHT))


class Unchanged(Batched):
    def __call__(self, vector):
        return vector


class Rayleigh(Batched):
    """The `Objective` ⟨x, Ax⟩, whose minimum is the lowest eigenvalue."""

    longest_step, least_size = 0.5, 1.0

    def __init__(self, backend, matrices, inverse=None, populations=None):
        self.operator = Dense(backend, matrices, inverse)
        self.sphere = Sphere(self.operator.space, populations)

    def at(self, x):
        return Iterate(self, self.sphere.normalise(self.sphere.space.backend.asarray(x)))

    def evaluate(self, x):
        space, image = self.sphere.space, self.operator(x)
        multipliers = self.sphere.per_norm(space.dot(x, image))
        gradient = image - multipliers * x
        return Point(
            x, gradient, multipliers, space.inner(x, image), space.inner(gradient, gradient)
        )

    def line(self, point, direction):
        space, per_norm = self.sphere.space, self.sphere.per_norm
        bent = self.operator(direction) - point.multipliers * direction
        slope, curvature = space.inner(direction, point.gradient), space.inner(direction, bent)
        sizes = (per_norm(space.dot(v, v)) for v in (point.x, direction))
        return Line(direction, slope, curvature, *sizes)

    def move(self, point, line, t):
        return self.evaluate(self.sphere.normalise(point.x - t * line.direction))

    def preconditioner(self, point):
        return self.operator.preconditioner()

    def rough_hessian(self, point):
        shifted = self.operator.matrices - host(point.multipliers) * np.eye(SIZE)
        hessian = self.operator.with_attributes(matrices=shifted, normal=host(point.x))
        return hessian.in_single_precision()


class Diary(Monitor):
    """Keeps the records of each item, and asks each to stop at its iteration in `stop_at`."""

    def __init__(self, size, stop_at=None):
        super().__init__(size)
        self.stop_at = np.full(size, -1) if stop_at is None else np.array(stop_at)
        self.pages = [[] for _ in range(size)]

    def note(self, record, x):
        super().note(record, x)
        for item, *row in zip(self.items, *np.broadcast_arrays(*record), strict=True):
            self.pages[item].append(record._make(row))
        return self.iterations == self.stop_at

    def column(self, item, name):
        return np.array([getattr(record, name) for record in self.pages[item]])
