"""A step to the minimum of the quadratic model along a line, within a trust radius.

The step comes from slope and curvature, which stay accurate long after differences of the value
have drowned in round-off.
"""

from typing import NamedTuple

from becalm._algorithms.objective import VALUE_SLACK, Iterate, Line
from becalm._backends import Array, host, tiny
from becalm._backends.batch import which

# The textbook factors of a trust region (Nocedal and Wright, Algorithm 4.1).
_SHRINK, _GROW = 0.25, 2.0


class Step(NamedTuple):
    length: Array  # in units of the direction, on the device
    distance: Array  # on the host
    radius: Array  # for the next step


def line_search(iterate: Iterate, line: Line, radius: Array) -> Step:
    """Move the iterate along the line, to where its value is no higher."""
    objective, space, start = iterate.objective, iterate.space, iterate.point
    backend, ceiling = space.backend, iterate.value + VALUE_SLACK * iterate.noise

    def step(slope: Array, curvature: Array, lengths: Array) -> tuple[Array, Array]:
        xp = backend.namespace(slope)
        size = xp.sqrt(space.total(lengths))
        # Where the curvature is small or negative, the radius takes over.
        bend = xp.maximum(curvature, abs(slope) * size / longest)
        length = slope / (bend + tiny(bend))
        return length, abs(length) * size

    while True:
        longest = space.factor(radius)
        length, distance = backend.derive(step, line.slope, line.curvature, line.lengths)
        (distance,) = iterate.set(objective.move(start, line, length), distance)
        rose = iterate.value > ceiling
        # The model's error goes as the cube of the step, so a short one needs no check.
        if not (which(rose) and which(rose := rose & (distance >= backend.eps ** (1 / 3)))):
            return Step(length, distance, host.minimum(_GROW * radius, objective.longest_step))
        radius = host.where(rose, _SHRINK * distance, radius)
