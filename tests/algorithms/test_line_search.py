import numpy as np
from helpers import host
from matrices import Rayleigh
from pytest import approx

from becalm._algorithms.line_search import line_search


def search(backend, angles, radii, kind=Rayleigh):
    """On a circle where the value is sin²θ. A step of a distance d turns by arctan d."""
    objective = kind(backend, np.array([np.diag([0.0, 1.0])] * len(angles)))
    iterate = objective.at(np.transpose([np.cos(angles), np.sin(angles)])[:, None])
    step = line_search(iterate, objective.line(iterate.point, iterate.remainder), np.array(radii))
    x = host(iterate.x)[:, 0]
    return np.arctan2(x[:, 1], x[:, 0]), step


def test_the_step_is_newtons_unless_the_radius_or_a_negative_curvature_forbids(backend):
    angles = np.array([0.1, 0.4, 1.2])
    reached, step = search(backend, angles, [0.5, 0.1, 0.3])
    assert step.distance == approx([np.tan(0.2) / 2, 0.1, 0.3])
    assert reached == approx(angles - np.arctan(step.distance))
    assert step.radius == approx([0.5, 0.2, 0.5])


class Overconfident(Rayleigh):
    """Its model has a tenth of the true curvature, so its steps are ten times too long."""

    def line(self, point, direction):
        line = super().line(point, direction)
        return line._replace(curvature=line.curvature / 10)


def test_only_the_item_whose_value_rises_steps_back(backend):
    angles = np.array([0.4, 0.02])
    reached, step = search(backend, angles, [0.5, 0.5], Overconfident)
    assert step.distance == approx([0.5, 5 * np.tan(0.04) / 16])  # quartered twice
    assert reached == approx(angles - np.arctan(step.distance))
    assert step.radius == approx([0.5, 2 * step.distance[1]])
