"""The commands and their options."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from becalm._api.files import load
from becalm._api.plot import has_frames, write_picture
from becalm._backends.fft.providers import fft_providers
from becalm._backends.machine import default_threads
from becalm._backends.registry import backend_devices
from becalm._cli.console import Console
from becalm._cli.evolving import OF_A_MOTION, Files, run_evolve
from becalm._cli.modes import UNKNOWN, run_modes
from becalm._cli.solving import picture_path, run_solve
from becalm._cli.sweeping import Engine, run_sweep
from becalm._files.paths import as_path
from becalm._files.trajectories import is_trajectory, opened_trajectory
from becalm._version import __version__

app = typer.Typer(
    help="Ground states, spectra and dynamics of Bose-Einstein condensates.",
    epilog=(
        "Exit status: 0 converged, 1 not converged or no ground state, 2 bad input or a lack of "
        "memory, a file or a package, 3 a bug in becalm."
    ),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

File = Annotated[Path, typer.Argument(help="A problem file, in TOML.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
BackendName = Annotated[str | None, typer.Option(help="numpy (the default), torch or cupy.")]
Device = Annotated[str | None, typer.Option(help="A device of the backend, such as cuda:0.")]
Threads = Annotated[int | None, typer.Option(help="CPU threads for each process.")]
Accuracy = Annotated[
    float | None,
    typer.Option(help="Change box and spacing until the error is this share of the energy scale."),
]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="Save the result.")]
Checkpoint = Annotated[
    Path | None, typer.Option(help="Keep the run in this file, and resume from it.")
]
Spread = Annotated[bool, typer.Option("--mpi", help="Spread the grid over MPI ranks.")]
Progress = Annotated[
    bool | None, typer.Option(help="Show progress. By default, only in a terminal.")
]
Picture = Annotated[Path | None, typer.Option("--plot", help="Draw a picture: .png, .pdf or .svg.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"becalm {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print it.")
    ] = False,
) -> None:
    pass


@app.command()
def solve(
    file: File,
    as_json: AsJson = False,
    output: Output = None,
    picture: Picture = None,
    checkpoint: Checkpoint = None,
    accuracy: Accuracy = None,
    backend: BackendName = None,
    device: Device = None,
    threads: Threads = None,
    mpi: Spread = False,
    progress: Progress = None,
) -> None:
    """Find the ground state of a problem."""
    choices = {"backend": backend, "device": device, "threads": threads}
    with Console(as_json) as console:
        run_solve(console, file, accuracy, output, picture, checkpoint, choices, mpi, progress)


@app.command()
def modes(
    file: Annotated[Path, typer.Argument(help="A problem file to solve first, or a result file.")],
    count: Annotated[int | None, typer.Option(min=1, help="How many. By default, 10.")] = None,
    winding: Annotated[int | None, typer.Option(help="The channel, on a radial grid.")] = None,
    wavevector: Annotated[
        str | None, typer.Option(help="A Bloch vector, with a number for each axis: 0.5,0.")
    ] = None,
    as_json: AsJson = False,
    output: Output = None,
    picture: Picture = None,
    backend: BackendName = None,
    device: Device = None,
    threads: Threads = None,
    mpi: Spread = False,
    progress: Progress = None,
) -> None:
    """Find the lowest Bogoliubov modes of a state."""
    asked = {"count": count, "winding": winding, "wavevector": wavevector}
    choices = {"backend": backend, "device": device, "threads": threads}
    with Console(as_json, UNKNOWN) as console:
        run_modes(console, file, asked, output, picture, choices, mpi, progress)


@app.command()
def evolve(
    file: File,
    times: Annotated[
        str | None, typer.Option(help="The times to report: 0,0.5,2 or stop=10,count=101.")
    ] = None,
    tol: Annotated[
        float | None, typer.Option(help="The error allowed in ψ at each time. By default, 1e-6.")
    ] = None,
    dt: Annotated[float | None, typer.Option(help="Take Strang steps of this size.")] = None,
    damping: Annotated[float | None, typer.Option(help="Let the gas lose energy.")] = None,
    keep: Annotated[bool | None, typer.Option(help="Keep the state at each time.")] = None,
    initial: Annotated[
        str | None, typer.Option(help="A formula or a file. By default, the ground state at t = 0.")
    ] = None,
    as_json: AsJson = False,
    output: Output = None,
    picture: Annotated[
        Path | None,
        typer.Option("--plot", help="Draw a picture: .png, .pdf or .svg; or with --keep, a .gif."),
    ] = None,
    checkpoint: Checkpoint = None,
    backend: BackendName = None,
    device: Device = None,
    threads: Threads = None,
    mpi: Spread = False,
    progress: Progress = None,
) -> None:
    """Follow a state in real time."""
    asked = {"times": times, "tol": tol, "dt": dt, "damping": damping, "keep": keep}
    choices = {"backend": backend, "device": device, "threads": threads}
    files = Files(output, picture, checkpoint)
    with Console(as_json, OF_A_MOTION) as console:
        run_evolve(console, file, asked | {"initial": initial}, files, choices, mpi, progress)


@app.command()
def sweep(
    file: File,
    as_json: AsJson = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="The folder for results. By default, FILE's name with -sweep."
        ),
    ] = None,
    picture: Picture = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes on this machine.")] = None,
    dask: Annotated[str | None, typer.Option(help="The address of a Dask scheduler.")] = None,
    mpi: Annotated[bool, typer.Option("--mpi", help="Use the other MPI ranks as workers.")] = False,
    accuracy: Accuracy = None,
    backend: BackendName = None,
    device: Device = None,
    threads: Threads = None,
) -> None:
    """Solve at every point of the file's [sweep] table that is not solved yet."""
    choices = {"backend": backend, "device": device, "threads": threads}
    with Console(as_json) as console:
        run_sweep(console, file, accuracy, output, picture, Engine(workers, dask, mpi), choices)


@app.command()
def plot(
    result: Annotated[Path, typer.Argument(help="A result file, or a checkpoint.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            "--plot",
            help="The picture, or a .gif of a trajectory. By default, RESULT as .png.",
        ),
    ] = None,
) -> None:
    """Draw a saved result."""
    with Console() as console:
        source, picture = as_path(result, "path"), output or result.with_suffix(".png")
        moving = source.is_file() and is_trajectory(source)
        with opened_trajectory(source, None) if moving else nullcontext(load(source)) as loaded:
            picture = picture_path(picture, console.ranks, [result], has_frames(loaded))
            write_picture(loaded, picture)
        print(f"wrote {picture}")


@app.command()
def info() -> None:
    """List the backends, devices and FFT providers that are available."""
    with Console():
        _print_info()


def _print_info() -> None:
    print(f"becalm {__version__}, on {default_threads()} threads\n\nBackends")
    for name, devices in backend_devices().items():
        found = (
            "not installed"
            if devices is None
            else ", ".join(devices) or "no CUDA device that works"
        )
        print(f"  {name:18}{found}")
    print("\nFFT providers")
    for name, installed in fft_providers().items():
        print(f"  {name:18}{'installed' if installed else 'not installed'}")


def main() -> None:
    app(prog_name="becalm")
