"""From a Hamiltonian and a start to a run: the choice of the scheme and of the steps."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from becalm._algorithms.sphere import Sphere
from becalm._backends import Array, host
from becalm._dynamics.damping import Damping
from becalm._dynamics.driving import Driven
from becalm._dynamics.events import CLOSE, Events
from becalm._dynamics.flows import split
from becalm._dynamics.options import Options
from becalm._dynamics.run import Run
from becalm._dynamics.schemes import BLANES_MOAN, EXTRAPOLATED, STRANG, Splitting
from becalm._dynamics.steps import ChosenSteps, Course, GivenSteps, Steps
from becalm._dynamics.watch import Watch


class Motion(NamedTuple):
    """`live` carries the gradients, and is `plain` if none are wanted."""

    live: Driven
    plain: Driven
    start: Array  # normalised
    kept: Sphere  # the norms that the motion keeps
    doubts: tuple[Warning, ...] = ()  # about the start


def _signals(motion: Motion, time: float) -> Array:
    """A control that is 0 so far changes no field, but the steps must still follow its gradient."""
    with motion.plain.basis.backend.running():
        values = motion.plain.signals(time)
    if motion.live is motion.plain:
        return values
    return host.concatenate([values, motion.live.sensitivities(time)])


def run_of(
    motion: Motion, options: Options, end: float, observer: Callable[[Course, bool], None]
) -> Run:
    (tol, dt, gamma), basis = options, motion.plain.basis
    backend, scheme = basis.backend, STRANG if dt else EXTRAPOLATED if gamma else BLANES_MOAN

    def splitting(driven: Driven) -> Splitting:
        parts = Damping(gamma, motion.kept).split(driven) if gamma else split(driven)
        return Splitting(motion.kept, parts, scheme, CLOSE * end)

    live, events = splitting(motion.live), Events(end)
    with backend.running():
        plain = live if motion.live is motion.plain else splitting(motion.plain)
        watch = Watch(motion.plain, backend.detach(motion.start))
        watch.warnings += motion.doubts
    if end and not (dt or motion.plain.is_constant):
        events.scan(partial(_signals, motion), backend.eps)

    def steps(of: Splitting) -> Steps:
        if dt:
            return GivenSteps(of, plain, dt)
        eps = backend.eps * (1 + 1 / gamma if gamma else 1)  # the phase is a logarithm over γ
        return ChosenSteps(basis, of, plain, events, tol, end, eps)

    goal = None if dt else tol
    return Run(basis, steps(live), steps(plain), watch, motion.start, goal, scheme.order, observer)
