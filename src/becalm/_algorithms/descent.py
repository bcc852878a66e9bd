"""Descents to a given residual: Newton steps where they pay, then L-BFGS."""

import math
from collections.abc import Callable
from typing import NamedTuple

from becalm._algorithms.driver import Monitor, Stop, drive, ends_the_run
from becalm._algorithms.lbfgs import LBFGS
from becalm._algorithms.objective import Iterate
from becalm._algorithms.refinement import refine
from becalm._backends import Array, host
from becalm._backends.batch import take

_NEWTON_FLOOR = 100  # round-offs; below this a value cannot tell a good Newton step from a bad one
# A residual that is computed afresh must fall by this factor from one try to the next, or it is
# round-off. Each new try aims a few times lower, to leave room for that round-off.
_STILL_FALLING, _ROOM = 0.7, 0.25


Stepping = Callable[[Iterate, Array, int], LBFGS]  # from the iterate, the aim and the depth


class Descent(NamedTuple):
    """How a batch descends. `until` and `near` are host vectors."""

    monitor: Monitor
    until: Array  # the iteration at which to give up
    depth: int  # of the memory of L-BFGS
    near: Array  # whether Newton steps, in single precision, should go first
    stepper: Stepping = LBFGS

    def take(self, items: Array) -> "Descent":
        return self if len(items) == len(self.until) else take(self, items)


class Goal(NamedTuple):
    """Host vectors of residuals."""

    aim: Array  # for the recurrence of the optimiser
    tolerance: Array  # for the residual that is then computed afresh
    at_round_off: Array  # what will do if round-off bars the way to the tolerance


def descend(iterate: Iterate, aim: Array, descent: Descent) -> Array:
    """Move the iterate until the recurrence gives a residual of `aim`. Returns each `Stop`."""
    monitor, until, depth, near, make_stepper = descent
    interrupted = near & False
    if near.any():
        newton_aim = host.where(near, host.maximum(aim, _NEWTON_FLOOR * iterate.noise), math.inf)
        interrupted = refine(iterate, newton_aim, monitor, until)
    stepper = make_stepper(iterate, aim, depth)
    iterate.reading, stops = drive(stepper, monitor, host.where(interrupted, 0, until))
    iterate.drifted |= stepper.steps > 0
    return host.where(interrupted, Stop.OBSERVER, stops)


def converge(
    iterate: Iterate, aim: Array, goal_at: Callable[[Iterate, Array], Goal], descent: Descent
) -> Array:
    """Descend to the aim, and on until the residual, computed afresh, meets the goal.

    The goal may depend on the point: `goal_at` gets some items' iterate, and their indices.
    """
    items, stops = host.arange(iterate.size), host.zeros(iterate.size, int)
    lowest = host.full(iterate.size, math.inf)
    while len(items):
        part = iterate.take(items)
        ended = descend(part, aim, descent.take(items))
        part.refresh()
        iterate.put(items, part)
        goal, residual = goal_at(part, items), part.residual
        at_floor = (residual > _STILL_FALLING * lowest) * Stop.ROUND_OFF
        verdict = host.where(ended == Stop.STALLED, ended, at_floor)
        verdict[(verdict != Stop.NOT_YET) & (residual <= goal.at_round_off)] = Stop.CONVERGED
        verdict[residual <= goal.tolerance] = Stop.CONVERGED
        stops[items] = host.where(ends_the_run(ended), ended, verdict)
        again = stops[items] == Stop.NOT_YET
        aim = host.minimum(goal.aim, _ROOM * goal.tolerance)[again]
        items, lowest = items[again], residual[again]
        descent = descent._replace(near=descent.near & False)
    return stops
