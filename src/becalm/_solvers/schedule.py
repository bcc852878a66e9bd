"""SLP through its stages of τ, and the ways in which that can mislead."""

from becalm._backends import Array, Pass, host
from becalm._model.character import character_of
from becalm._operators.hamiltonian import Hamiltonian
from becalm._operators.landscape import Point, evaluate
from becalm._solvers.driver import Outcome, Run, Stop, drive
from becalm._solvers.methods import SLP, AdaptiveSLP
from becalm._solvers.slp import Relaxation
from becalm._solvers.wells import sign_defect

_TOLERANCE = 1e-7
_STEPS_PER_STAGE = 80_000  # the paper's


def relax(
    hamiltonian: Hamiltonian,
    psi: Array,
    method: SLP | AdaptiveSLP,
    run: Run,
    tolerance: float | None,
    limit: int | None,
) -> Outcome:
    taus, mark = method._schedule(), run.bookmark
    wanted = tolerance or _TOLERANCE
    while True:
        tau = taus[mark.stage]
        run.activity = f"τ = {tau:.3g} (stage {mark.stage + 1} of {len(taus)})"
        stage = Relaxation(hamiltonian, psi, tau, method.order, method.kappa, wanted)
        stop = drive(stage, run, mark.stage_began + (_STEPS_PER_STAGE if limit is None else limit))
        if run.iterations > mark.stage_began and stage.record.step_size >= 0:
            run.records[-1] = stage.finish()
        psi = stage.psi
        if stop is Stop.OBSERVER or mark.stage == len(taus) - 1:
            break
        mark.stage, mark.stage_began = mark.stage + 1, run.iterations
    if (
        stop is Stop.ROUND_OFF
        and not tolerance
        and hamiltonian.basis.backend.precision == "float32"
    ):
        stop = Stop.CONVERGED  # nothing was asked beyond what can be reached
    point = evaluate(hamiltonian, psi)
    measure = f"‖Δψ‖∞/τ is {stage.record.step_size:.2g} against tol={wanted:g}, at τ={tau:g}"
    doubt = None if stop is Stop.OBSERVER else _doubt(stage, point, stop, wanted, run)
    return Outcome(point, stop, measure, doubt)


def _doubt(stage: Relaxation, point: Point, stop: Stop, tolerance: float, run: Run) -> str | None:
    hamiltonian, basis, record = stage.hamiltonian, stage.basis, stage.record
    linear = basis.map(lambda a, b: Pass(dots=[(a, b)]), point.psi, point.linear).sums[0]
    kinetic = sum(basis.backend.fetch(linear + hamiltonian.kinetic_correction(point.psi)))
    missed = record.energy - record.relaxed_energy
    if missed > 0.5 * kinetic + 1e3 * basis.backend.eps * (1 + abs(record.energy)):
        return (
            f"τ (tau={stage.tau:g}) is too large for this state: the relaxed energy is "
            f"{record.relaxed_energy:.6g} but the true one is {record.energy:.6g}. The relaxed "
            "kinetic energy is bounded, so it cannot hold up fine structure, and with attraction "
            f"the state falls onto one point. Try tau={stage.tau / 10:g}, or the default method."
        )
    energies = host.array([r.relaxed_energy for r in run.records[run.bookmark.stage_began :][-20:]])
    rises = (host.diff(energies) > 1e-6 * (1 + abs(record.energy))).any()
    if stop is Stop.CAP and (rises or stage.damping() <= 0):
        return "the iteration oscillates, so κ is too small: use kappa='adaptive'."
    if stop is Stop.CAP:
        return None
    left = stage.relaxed_residual()
    if stage.damping() > 100 and left > max(100 * tolerance, 1e-4):
        return (
            f"SLP's steps are small only because κ is large: its own residual is still {left:.2g}. "
            "Lower tol or kappa, or use the default method."
        )
    if character_of(hamiltonian.problem).convex and sign_defect(hamiltonian, point.psi) > 1e-3:
        return (
            "the state has nodes or a winding phase, so it is an excited state. SLP keeps the "
            "symmetry of its start, and at order 2 a large τ can fill an empty well with the wrong "
            "sign. Leave out initial, lower tau, or use the default method."
        )
    return None
