"""What `excitations` returns."""

from dataclasses import dataclass

from becalm._backends import Array
from becalm._errors import InputError
from becalm._problem import units_of
from becalm._result import GroundState


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """The lowest Bogoliubov modes of a state, in the state's array library and on its device.

    A mode is δψ = u·exp(−iωt) + v̄·exp(iω̄t). Printing a spectrum gives a table.

    Attributes:
        frequencies: ω, complex, in rising order of the real part. A mode with Im ω > 0 grows.
        residuals: The norm of what each mode leaves of its equations, over the norm of (u, v).
        u: Complex, with an axis of modes before those of ψ. Under MPI it is this rank's slab.
        v: The same. ∫|u|² − |v|² = 1, but for a mode that grows ∫|u|² + |v|² = 1.
        zero_modes: The number of independent motions that cost no energy. They are not listed.
        stable: Whether no mode grows, be it listed or not.
        is_minimum: Whether no small change that keeps the norms lowers the energy.
        converged: Whether the listed modes, and those that the two verdicts rest on, met `tol`.
        winding: The channel, on a radial grid.
        wavevector: The Bloch vector, with a number for each axis.
        warnings: The warnings that were issued.
        state: The state that is excited.
    """

    frequencies: Array
    residuals: Array
    u: Array
    v: Array
    zero_modes: int
    stable: bool
    is_minimum: bool
    converged: bool
    winding: int
    wavevector: tuple[float, ...]
    warnings: tuple[Warning, ...]
    state: GroundState

    @property
    def frequencies_hz(self) -> Array:
        """ω/2π in Hz, for the problem of an `Experiment`."""
        if (units := units_of(self.state.problem)) is None:
            raise InputError(
                "only the problem of an Experiment has laboratory units: use frequencies"
            )
        return self.frequencies * units.energy_hz

    def __repr__(self) -> str:
        return "\n".join([*_table(self), _verdict(self)])


def _table(spectrum: Spectrum) -> list[str]:
    to_host, units = spectrum.state._origin.basis.backend.to_host, units_of(spectrum.state.problem)
    frequencies = to_host(spectrum.frequencies)
    columns = {"mode": [str(n) for n in range(len(frequencies))]}
    quantities = {"frequency": frequencies.real}
    if frequencies.imag.any():
        quantities["growth rate"] = frequencies.imag
    for name, values in quantities.items():
        columns[name] = [f"{value:#.8g}" if value else "0" for value in values]
        if units:
            columns[f"{name}/2π (Hz)"] = [f"{value * units.energy_hz:.6g}" for value in values]
    columns["residual"] = [f"{value:.1e}" for value in to_host(spectrum.residuals)]
    return aligned(columns, gap=2)


def aligned(columns: dict[str, list[str]], gap: int = 3) -> list[str]:
    """The lines of a table."""
    cells = [[name, *entries] for name, entries in columns.items()]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return [(" " * gap).join(row) for row in zip(*padded, strict=True)]


def _verdict(spectrum: Spectrum) -> str:
    facts = [
        "stable" if spectrum.stable else "unstable",
        "a minimum" if spectrum.is_minimum else "not a minimum",
        f"{spectrum.zero_modes} zero mode{'s' * (spectrum.zero_modes != 1)} left out",
    ]
    if spectrum.state._origin.basis.radial:
        facts.append(f"winding {spectrum.winding}")
    if any(spectrum.wavevector):
        facts.append(f"wavevector ({', '.join(f'{q:g}' for q in spectrum.wavevector)})")
    return "; ".join([*facts, *dict.fromkeys(type(each).__name__ for each in spectrum.warnings)])
