"""The API page: every public name, and every command."""

import ast
from typing import get_type_hints

from typer.main import get_command

from becalm._cli.app import app
from manual import DOCS
from manual.definitions import described, find, prose

PAGE = DOCS / "api.md"
_HEAD = """\
# API

<!-- `python -m manual` writes this page from the docstrings. -->

Only the names on this page, and `becalm.__version__`, are public. They keep working in every later
release. What `get_backend` returns is for passing as `backend=`; its own methods are not public."""
# A public name that is missing here goes into a last section.
_SECTIONS = {
    "Stating a problem": "Grid Problem Experiment",
    "Terms": "Dipolar PowerLaw LeeHuangYang Rabi SpinExchange Zeeman SpinOrbit VectorPotential "
    "LocalTerm PairTerm check_term",
    "Solving": "solve solve_many stationary sweep SLP AdaptiveSLP RLBFGS nn.GroundStateLayer",
    "Spectra and dynamics": "excitations Spectrum evolve Trajectory",
    "Results": "GroundState GroundState.history find_vortices save load plot",
    "Operators": "energy chemical_potential hamiltonian relaxed_energy diffuse",
    "Backends": "get_backend available_backends register_fft",
    "Warnings and errors": "ConvergenceWarning BoxWarning ResolutionWarning NoGroundStateError",
}


def _public():
    """The module and the name in it, for each title."""
    found = {"GroundState.history": ("becalm._ground.history", "History")}
    for module, prefix in (("becalm", ""), ("becalm.nn", "nn.")):
        names = ast.literal_eval(find(module, "__all__")[0].value)
        found |= {prefix + name: (module, name) for name in names if name != "__version__"}
    return found


def _command(name, command):
    usage, lines = ["becalm", name], []
    hints = get_type_hints(command.callback, include_extras=True)
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            usage.append(label := parameter.name.upper())
        else:
            label = ", ".join([*parameter.opts, *parameter.secondary_opts])
            label += "" if parameter.is_flag else " …"
        about = hints[parameter.name].__metadata__[0].help  # some Typers drop an argument's help
        lines.append(f"- `{label}`: {prose(about)}")
    blocks = [f"### `becalm {name}`", f"```text\n{' '.join(usage)}\n```", prose(command.help)]
    return "\n\n".join([*blocks, "\n".join(lines)]).rstrip()


def page():
    left, blocks = _public(), [_HEAD]
    for section, titles in [*_SECTIONS.items(), ("Other names", None)]:
        present = [title for title in (titles.split() if titles else left) if title in left]
        if present:
            blocks += [f"## {section}", *(described(*left.pop(title), title) for title in present)]
    blocks += ["## Commands", *(_command(*each) for each in get_command(app).commands.items())]
    return "\n\n".join(blocks) + "\n"
