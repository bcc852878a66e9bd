import numpy as np
import pytest
from given_motions import start, trajectory_of
from pytest import approx
from typer.testing import CliRunner

import becalm
from becalm import Grid, Problem
from becalm._cli.app import app

LINE, PLANE = Grid((-8, 8), 32), Grid([(-7, 7), (-6, 6)], (28, 24))


def panels_of(figure):
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def drawn(trajectory):
    from matplotlib import pyplot

    pyplot.close(figure := becalm.plot(trajectory))
    return panels_of(figure)


def moving(places, heights=1, backend=None, **changes):
    """A Gaussian in the plane, at these x."""
    x, y = PLANE.coordinates()
    frames = np.array([np.exp(-((x - place) ** 2 + y**2) / 2) for place in places]) + 0j
    frames *= np.reshape(heights, (-1, 1, 1)) ** 0.5
    state = start(Problem(PLANE, "r^2 / 2"), backend)
    return trajectory_of(state, range(len(places)), frames, **changes)


def film(path):
    from PIL import Image, ImageSequence

    with Image.open(path) as image:
        return [np.array(frame.convert("RGB"), int) for frame in ImageSequence.Iterator(image)]


def test_observables_stand_against_time_beside_the_last_density(backend):
    centre = np.array([[-2.0, 0], [1, 0], [3, 0]])
    panels = drawn(
        moving(centre[:, 0], backend=backend, centre=centre, energy=2 + 1e-12 * centre[:, 0])
    )
    assert panels["centre"].lines[0].get_xydata().tolist() == [[0, -2], [1, 1], [2, 3]]
    assert np.ptp(panels["energy"].get_ylim()) > 1e-3  # round-off is not shown as a change
    x, y = PLANE.coordinates()
    shown = np.asarray(panels["density, t = 2"].images[0].get_array()).T
    assert shown == approx(np.exp(-((x - 3) ** 2 + y**2)))


def test_a_laboratorys_problem_is_in_its_units():
    state = start(becalm.Experiment("Rb87", 1e3, 100, (2, 3000, 3000)).problem(1))
    frames, ones = np.array([state.psi, state.psi]) + 0j, np.ones(2)
    panels = drawn(trajectory_of(state, [0, 2 * np.pi], frames, energy=3 * ones, norm=ones))
    assert panels["energy"].lines[0].get_xydata()[-1] == approx([500, 6])  # a period of 2 Hz
    assert panels["norm"].lines[0].get_ydata() == approx([1e3, 1e3])
    x, density = panels["density, t = 500 ms"].lines[0].get_data()
    assert density.sum() * (x[1] - x[0]) == approx(1e3)


def test_the_film_shows_each_frame_where_its_cloud_is(backend, tmp_path):
    places = [-4, 0, 2]
    figure = becalm.plot(moving(places, backend=backend), tmp_path / "film.gif")
    axes = panels_of(figure)["density"]
    left, right = (round(edge) for edge in axes.bbox.intervalx)
    row = round(figure.bbox.height - axes.transData.transform((0, 0))[1])
    for place, frame in zip(places, film(tmp_path / "film.gif"), strict=True):
        bright = left + np.flatnonzero(frame[row, left:right].sum(axis=1) > 400)
        assert bright.mean() == approx(axes.transData.transform((place, 0))[0], abs=2)


@pytest.mark.parametrize(("last", "top"), [(0.5, 1), (0.01, 0.03)])
def test_the_scale_is_fixed_until_the_cloud_would_fade(last, top, tmp_path):
    figure = becalm.plot(moving([0, 0], [1, last]), tmp_path / "film.gif")
    assert panels_of(figure)["density"].images[0].get_clim() == approx((0, top))


@pytest.mark.parametrize(
    ("problem", "panels"),
    [
        (Problem(LINE, "x^2 / 2", 10, spin=1), 1),
        (Problem(Grid.radial(7, 12, dimensions=3), "r^2 / 2"), 1),
        (Problem(Grid.cylindrical(7, (-7, 7), (10, 12)), "r^2 / 2"), 1),
        (Problem(Grid([(-5, 5)] * 3, (8, 10, 12)), "r^2 / 2", [[1, 0], [0, 1]]), 4),
    ],
    ids=["spinor", "sphere", "cylinder", "mixture in 3D"],
)
@pytest.mark.slow
def test_every_kind_of_grid_is_filmed(problem, panels, tmp_path):
    state = start(problem)
    trajectory = trajectory_of(state, [1, 1], np.array([state.psi, 0.8j * state.psi]))
    assert (
        sum(
            "density" in axes.get_title()
            for axes in becalm.plot(trajectory, tmp_path / "film.gif").axes
        )
        == panels
    )
    first, second = film(tmp_path / "film.gif")
    assert abs(first - second).max() > 50
    assert any(title.endswith("t = 1") for title in drawn(trajectory))


def test_the_command_draws_and_films_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    becalm.save(moving([0, 1]), "run.nc")
    for options in ([], ["-o", "run.gif"]):
        assert CliRunner().invoke(app, ["plot", "run.nc", *options]).exit_code == 0
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    assert len(film("run.gif")) == 2


def test_a_film_needs_frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    becalm.save(trajectory := moving([0], keep=False), "run.nc")
    for result in (trajectory, start(trajectory.problem)):
        with pytest.raises(ValueError, match="keep=True"):
            becalm.plot(result, "film.gif")
    done = CliRunner().invoke(app, ["plot", "run.nc", "-o", "film.gif"])
    assert (done.exit_code, "keep=True" in done.stderr) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]
