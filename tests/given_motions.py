"""Trajectories that are written down, not computed."""

import numpy as np

from becalm._api.solve import solve_quietly
from becalm._ground.methods import checked_settings
from becalm._trajectory import Options, Source, Trajectory


def trajectory_of(state, times, frames, keep=True, **changes):
    """On the problem and backend of a state. The observables are arbitrary unless given."""
    basis, potential, fields, *_ = state._origin
    random, n = np.random.default_rng(1).random, len(times)
    arrays = {"times": np.array(times, float), "psi": frames[-1], "frames": frames}
    arrays |= {name: random(n) for name in ("energy", "norm", "angular_momentum")}
    arrays |= {name: random((n, basis.dimensions)) for name in ("centre", "rms")}
    arrays["populations"] = random((n, basis.components))
    arrays = {k: basis.backend.asarray(changes.pop(k, v)) for k, v in arrays.items()}
    source = Source(basis, potential, fields, Options(1e-7, None, 0.03))
    facts = {"error": 3e-8, "steps": 41, "warnings": (), "problem": state.problem} | changes
    return Trajectory(
        **arrays | {"frames": arrays["frames"] if keep else None}, **facts, _origin=source
    )


def start(problem, backend=None):
    """Any state of the problem, at no cost."""
    return solve_quietly(problem, checked_settings(max_iterations=0, starts=1), None, backend)
