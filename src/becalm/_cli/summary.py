"""A result as plain facts, and as a few lines of text."""

import math
from typing import Any

import numpy as np

from becalm._api.vortices import find_vortices
from becalm._errors import ConvergenceWarning
from becalm._files.description import plain
from becalm._problem import units_of
from becalm._result import GroundState
from becalm._spectrum import Spectrum, aligned
from becalm._trajectory import SERIES, Trajectory

_MOST_ROWS = 11


def facts_of(state: GroundState) -> dict[str, Any]:
    names = ["energy", "mu", "residual", "converged", "iterations", "rms", "angular_momentum"]
    facts = {name: plain(getattr(state, name)) for name in [*names, "populations", "minima"]}
    # The key "error" is taken: it holds the message after a failure.
    facts = {"energy": facts["energy"], "energy_error": state._error} | facts
    facts["energies"] = {name: plain(value) for name, value in state.energies.items()}
    facts["vortices"] = len(find_vortices(state))
    facts["shape"] = list(state.problem.grid.shape)
    facts["box"] = plain(state.problem.grid.box)
    if units := units_of(state.problem):
        for name in ("energy", "mu"):
            facts[f"{name}_hz"] = np.multiply(facts[name], units.energy_hz).tolist()
            facts[f"{name}_nk"] = np.multiply(facts[name], units.energy_nk).tolist()
        facts["rms_um"] = [width * units.length_um for width in facts["rms"]]
        facts |= {"length_um": units.length_um, "beta": plain(state.problem.beta)}
    return facts


def facts_of_modes(spectrum: Spectrum) -> dict[str, Any]:
    to_host = spectrum.state._origin.basis.backend.to_host
    frequencies = to_host(spectrum.frequencies).astype(complex)
    rates = {"frequencies": frequencies.real, "growth_rates": frequencies.imag}
    if units := units_of(spectrum.state.problem):
        rates |= {f"{name}_hz": values * units.energy_hz for name, values in rates.items()}
    names = ["residuals", "zero_modes", "stable", "is_minimum", "converged", "winding"]
    facts = {name: plain(getattr(spectrum, name)) for name in [*names, "wavevector"]}
    return {name: values.tolist() for name, values in rates.items()} | facts


def facts_of_motion(trajectory: Trajectory) -> dict[str, Any]:
    to_host = trajectory._origin.basis.backend.to_host
    series = {name: to_host(getattr(trajectory, name)) for name in ("times", *SERIES)}
    if units := units_of(trajectory.problem):
        series["times_ms"] = series["times"] * units.time_ms
        series["energy_hz"] = series["energy"] * units.energy_hz
        series |= {f"{name}_um": series[name] * units.length_um for name in ("centre", "rms")}
    return {name: values.tolist() for name, values in series.items()} | {
        "psi_error": trajectory.error,
        "steps": trajectory.steps,
        "converged": not any(isinstance(each, ConvergenceWarning) for each in trajectory.warnings),
    }


def text_of_motion(facts: dict[str, Any]) -> str:
    """A table of a few times, from the first to the last."""
    count, in_lab = len(facts["times"]), "times_ms" in facts
    chosen = np.linspace(0, count - 1, min(count, _MOST_ROWS)).round().astype(int)

    def column(name: str, unit: str, form: str) -> list[str]:
        values = facts[f"{name}_{unit}" if unit and in_lab else name]
        return [" ".join(f"{value:{form}}" for value in np.ravel(values[n])) for n in chosen]

    columns = {
        "t" + " (ms)" * in_lab: column("times", "ms", ".6g"),
        "energy" + " (Hz)" * in_lab: column("energy", "hz", "#.9g"),
        "centre" + " (µm)" * in_lab: column("centre", "um", " z.5f"),
        "rms width" + " (µm)" * in_lab: column("rms", "um", ".5f"),
    }
    if len(facts["populations"][0]) > 1:
        columns["populations"] = column("populations", "", ".5f")
    if np.abs(facts["angular_momentum"]).max() >= 1e-5:
        columns["angular momentum"] = column("angular_momentum", "", "z.5f")
    remarks = [f"{facts['steps']} steps"]
    if not math.isnan(facts["psi_error"]):
        remarks.append(f"estimated error of the last state {facts['psi_error']:.1e}")
    if count > len(chosen):
        remarks.append(f"{len(chosen)} of {count} times shown")
    return "\n".join([*aligned(columns), "; ".join(remarks)])


def _error_text(state: GroundState) -> str:
    if state._error is None:
        return "not estimated"
    if state._error == math.inf:
        return "unknown: the grid is too poor to tell"
    return f"{state._error:.1e}  (estimated, for box, spacing and residual together)"


def text_of(state: GroundState, facts: dict[str, Any]) -> str:
    def listed(name: str, digits: int) -> str:
        return ", ".join(f"{value:.{digits}g}" for value in np.ravel(facts[name]))

    def with_units(name: str) -> str:
        if f"{name}_hz" not in facts:
            return listed(name, 12)
        return f"{listed(name, 12)}  ({listed(f'{name}_hz', 7)} Hz, {listed(f'{name}_nk', 5)} nK)"

    parts = (f"{name} {value:.6g}" for name, value in facts["energies"].items() if value)
    verdict = "converged" if state.converged else "NOT converged"
    rows = {
        "energy": with_units("energy"),
        "  error": _error_text(state),
        "  of which": ", ".join(parts),
        "mu": with_units("mu"),
        "residual": f"{facts['residual']:.1e}  ({verdict} after {state.iterations} iterations)",
        "rms width": f"{listed('rms_um', 5)} µm" if "rms_um" in facts else listed("rms", 6),
    }
    if len(facts["populations"]) > 1:
        rows["populations"] = listed("populations", 6)
    if state.problem.omega or facts["vortices"]:
        rows["vortices"] = (
            f"{facts['vortices']}  (angular momentum {listed('angular_momentum', 6)})"
        )
    if len(state.minima) > 1:
        rows["minima met"] = (
            f"{len(state.minima)}  (the next is {state.minima[1] - state.minima[0]:.1e} higher)"
        )
    if "length_um" in facts:
        rows["units"] = f"length {listed('length_um', 7)} µm, beta {listed('beta', 7)}"
    grid = state.problem.grid
    box = " x ".join(f"({lo:g}, {hi:g})" for lo, hi in grid.box)
    rows["grid"] = f"{' x '.join(map(str, grid.shape))} on {box}"
    if state._origin.basis.radial:
        rows["grid"] = repr(grid)
    return "\n".join(f"{name:13}{value}" for name, value in rows.items())
