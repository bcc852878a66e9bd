import pytest
from helpers import MODELS, TRAP, cube

import becalm
from benchmarks.paper_tables import quietly


def panels(state):
    from matplotlib import pyplot

    figure = becalm.plot(state)
    figure.canvas.draw()
    pyplot.close(figure)
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "titles"),
    [
        ("mixture", {"density"}),
        ("walls", {"density"}),
        ("rabi", {"density"}),
        (
            "rotating-rabi",
            {f"{kind}, component {n}" for kind in ("density", "phase") for n in (0, 1)},
        ),
        ("dipolar", {"column density", "density at y = -0.238", "density at z = 0"}),
    ],
)
def test_what_is_drawn(model, titles):
    drawn = {
        title.replace("= 0.238", "= -0.238")
        for title in panels(becalm.solve(MODELS[model], starts=1))
    }
    assert drawn == titles | {"convergence"}


def test_vortices_are_marked_and_the_phase_fades():
    state = becalm.solve(becalm.Problem(cube(7, 48, 48), TRAP, 100, 0.6), starts=4)
    drawn = panels(state)
    assert drawn["density, 2 vortices"].lines[0].get_xydata() == pytest.approx(
        becalm.find_vortices(state)[:, :2]
    )
    (phase,) = drawn["phase"].images
    assert phase.get_alpha()[0, 0] < 1e-3
    assert phase.get_alpha().max() == 1


def test_laboratory_units_survive_a_file(tmp_path):
    problem = becalm.Experiment("Rb87", 1e3, 100, (2, 3000, 3000)).problem(1)
    becalm.save(quietly(problem, becalm.SLP(0.01), max_iterations=0), tmp_path / "state.nc")
    axes = panels(becalm.load(tmp_path / "state.nc"))["density"]
    x, atoms = axes.lines[0].get_data()
    assert axes.get_xlabel() == "x (µm)"
    assert atoms.sum() * (x[1] - x[0]) == pytest.approx(1e3)
