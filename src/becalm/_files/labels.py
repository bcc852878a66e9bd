"""The `long_name` and `units` of each variable in a file, from which xarray labels its plots."""

import re
from typing import Any, NamedTuple

from becalm._problem import Units


class _Label(NamedTuple):
    name: str  # which may quote the groups of its pattern
    unit: str  # a key of what `_units` returns


_LABELS = {
    r"([xyzr])": _Label(r"\1", "length"),
    r"weights": _Label("weight of a point in an integral", "volume"),
    r"psi_real": _Label("real part of ψ", "psi"),
    r"psi_imag": _Label("imaginary part of ψ", "psi"),
    r"candidate(\d+)_real": _Label(r"real part of the search's finalist \1", "psi"),
    r"candidate(\d+)_imag": _Label(r"imaginary part of the search's finalist \1", "psi"),
    r"potential": _Label("potential", "energy"),
    r"field_(.+)": _Label(r"\1, with ħ = m = ℓ = 1", "number"),
    r"(?:history_)?energy": _Label("energy per atom", "energy"),
    r"energy_(.+)": _Label(r"\1 energy per atom", "energy"),
    r"error": _Label("estimated error of the energy", "energy"),
    r"mu": _Label("chemical potential", "energy"),
    r"(?:history_)?residual": _Label("residual ‖Hψ − μψ‖", "energy"),
    r"minima": _Label("energy of each minimum", "energy"),
    r"angular_momentum": _Label("angular momentum per atom", "action"),
    r"populations": _Label("share of the atoms", "number"),
    r"rms": _Label("root-mean-square width", "length"),
    r"history_relaxed_energy": _Label("relaxed energy per atom", "energy"),
    r"history_tau": _Label("τ of SLP", "tau"),
    r"history_step_size": _Label("size of the step, with ħ = m = ℓ = 1", "number"),
    r"history_points": _Label("points of the grid", "number"),
    r"frequencies_real": _Label("frequency, as ħ Re ω", "energy"),
    r"frequencies_imag": _Label("growth rate, as ħ Im ω", "energy"),
    r"residuals": _Label("residual of the mode", "energy"),
    r"([uv])_real": _Label(r"real part of \1", "psi"),
    r"([uv])_imag": _Label(r"imaginary part of \1", "psi"),
    r"time": _Label("time", "time"),
    r"norm": _Label("norm ∫|ψ|²", "number"),
    r"centre": _Label("centre of the density", "length"),
    r"psi_error": _Label("estimated L² error of ψ", "number"),
    r"frames_real": _Label("real part of ψ", "psi"),
    r"frames_imag": _Label("imaginary part of ψ", "psi"),
    r"state(\d+)_real": _Label(r"real part of the run's working state \1", "psi"),
    r"state(\d+)_imag": _Label(r"imaginary part of the run's working state \1", "psi"),
    r"wavevector": _Label("Bloch vector", "wavenumber"),
}


def _units(laboratory: Units | None, ndim: int) -> dict[str, str]:
    """Numbers are stored as the solve has them, so a laboratory's unit carries its factor."""
    shared = {"number": "1", "action": "ħ"}
    if laboratory is None:
        return shared | {
            "length": "ℓ",
            "psi": f"ℓ^{-ndim / 2:g}",
            "energy": "ħ²/mℓ²",
            "time": "mℓ²/ħ",
            "tau": "ℓ²",
            "wavenumber": "ℓ^-1",
            "volume": f"ℓ^{ndim}",
        }
    length = laboratory.length_um
    return shared | {
        "length": f"{length:.8g} µm",
        "psi": f"{length ** (-ndim / 2):.8g} µm^{-ndim / 2:g}",
        "energy": f"h × {laboratory.energy_hz:.8g} Hz",
        "time": f"{laboratory.time_ms:.8g} ms",
        "tau": f"{length**2:.8g} µm²",
        "wavenumber": f"{1 / length:.8g} µm^-1",
        "volume": f"{length**ndim:.8g} µm^{ndim}",
    }


def put_labels(file: Any, laboratory: Units | None, ndim: int) -> None:
    units = _units(laboratory, ndim)
    for group in (file, *file.groups.values()):
        for name, variable in group.variables.items():
            for pattern, label in _LABELS.items():
                if match := re.fullmatch(pattern, name):
                    long_name = match.expand(label.name).replace("_", " ")
                    variable.attrs.update(long_name=long_name, units=units[label.unit])
                    break
