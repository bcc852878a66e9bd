import numpy as np
import pytest
from oscillator_modes import dipole_modes, host_psi, slope, solved, spectrum_of
from pytest import approx

import becalm
from becalm import Grid

LINE, PLANE = Grid((-8, 8), 64), Grid([(-7, 7), (-6, 6)], (40, 36))


def drawn(spectrum):
    """The figure, its level diagram and its patterns."""
    from matplotlib import pyplot

    figure = becalm.plot(spectrum)
    figure.canvas.draw()
    pyplot.close(figure)
    levels, *patterns = (axes for axes in figure.axes if axes.get_title())
    return figure, levels, patterns


def pixels(axes):
    """The coordinates and the values of an image."""
    (image,) = axes.images
    values, edges = np.asarray(image.get_array()).T, np.reshape(image.get_extent(), (2, 2))
    x, y = (
        lo + (hi - lo) * (np.arange(n) + 0.5) / n
        for (lo, hi), n in zip(edges, values.shape, strict=True)
    )
    return x[:, None], y, values


def assert_alike(values, truth, tolerance=1e-5):
    """But for a real factor."""
    scaled = truth / abs(truth).max() * np.sign((values * truth).sum())
    assert abs(values - scaled).max() < tolerance


@pytest.mark.parametrize("phase", [0, np.pi / 2, 2.5])
def test_the_dipole_modes_pattern_is_the_slope_of_the_density(phase, backend):
    state = solved(LINE, backend=backend)
    _, _, (axes,) = drawn(dipole_modes(state, [1], phase))
    assert_alike(axes.lines[0].get_ydata(), slope(LINE, host_psi(state) ** 2, 0))


@pytest.mark.slow
def test_components_share_their_scale_and_their_moment():
    state = solved(PLANE, beta=[[10, 3], [3, 8]], populations=[0.7, 0.3])
    dipole, against = dipole_modes(state, [1, 1]), np.reshape([1, -1], (2, 1, 1))
    _, _, panels = drawn(spectrum_of(state, [1, 1], against * dipole.u, against * dipole.v))
    assert panels[1].get_title() == "0: ω = 1\ncomponent 1"
    assert panels[1].images[0].get_clim() == (-1, 1)
    values = np.array([pixels(axes)[2] for axes in panels[:2]])
    assert_alike(values, against * slope(PLANE, state.density, 0), 1e-3)


@pytest.mark.slow
def test_each_slice_in_3d_shows_its_modes_nodes():
    grid = Grid([(-6, 6)] * 3, (24, 24, 24))
    state, (x, y, z) = solved(grid, beta=0), grid.coordinates()
    modes = [factor * state.psi for factor in (x, y, z, y * z, x * y * z)]
    _, _, panels = drawn(spectrum_of(state, [1, 1, 1, 2, 3], modes))
    for axes, odd in zip(panels, ["x", "y", "z", "yz", "xyz"], strict=True):
        a, b, values = pixels(axes)
        first, second = axes.get_xlabel(), axes.get_ylabel()
        assert len({first, second} & set(odd)) == min(2, len(odd))
        assert_alike(values, a ** (first in odd) * b ** (second in odd) * np.exp(-(a**2) - b**2))


@pytest.mark.parametrize(
    ("grid", "winding", "truth"),
    [
        (Grid.radial(6, 48, dimensions=2), 1, lambda x, y: x),
        (Grid.radial(6, 48, dimensions=2), -2, lambda x, y: x**2 - y**2),
        (Grid.radial(6, 48, dimensions=3), 1, lambda x, z: z),
        (Grid.radial(6, 48, dimensions=3), 2, lambda x, z: 2 * z**2 - x**2),
        (Grid.cylindrical(6, (-6, 6), (48, 32)), 1, lambda x, z: x),
        (Grid.cylindrical(6, (-6, 6), (48, 32)), 2, lambda x, z: x**2),
    ],
)
def test_a_channel_has_its_angular_factor(grid, winding, truth):
    state = solved(grid, beta=0)
    u = 1j * grid.coordinates()[0] ** abs(winding) * state.psi
    _, _, (axes,) = drawn(spectrum_of(state, [abs(winding)], [u], winding=winding))
    a, b, values = pixels(axes)
    assert_alike(values, truth(a, b) * np.exp(-(a**2) - b**2), 1e-3)


def test_a_wave_into_an_empty_component_is_shown_by_u():
    state = solved(LINE, spin=1, terms=[becalm.Zeeman(0, 1)])
    _, _, (axes,) = drawn(spectrum_of(state, [1], [state.psi[[1, 0, 2]]]))
    assert "|u|², as δn = 0" in axes.get_title()
    assert_alike(np.array([line.get_ydata() for line in axes.lines]), state.density[[1, 0, 2]])


@pytest.mark.slow
def test_the_panels_are_capped_but_a_growing_mode_has_one():
    state = solved(LINE)
    frequencies = np.arange(20) + 0.3j * (np.arange(20) == 17)
    figure, levels, panels = drawn(spectrum_of(state, frequencies, [state.psi] * 20, stable=False))
    assert [axes.get_title() for axes in panels[10:]] == ["10: ω = 10", "17: ω = 17 +0.3i"]
    assert figure.subfigs[1].get_suptitle() == "patterns of 12 of the 20 modes"
    assert "unstable" in figure.get_suptitle()
    assert [line[0, 1] for line in levels.collections[0].get_segments()] == list(range(20))
    assert levels.lines[-1].get_xydata().tolist() == [[17, 17]]


def test_an_experiment_is_drawn_in_hertz():
    state = becalm.solve(becalm.Experiment("Rb87", 1e3, 100, (2, 3000, 3000)).problem(1))
    _, levels, (axes,) = drawn(dipole_modes(state, [1]))
    assert levels.get_ylabel() == "ω/2π (Hz)"
    assert levels.collections[0].get_segments()[0][0, 1] == approx(2)
    assert (axes.get_title(), axes.get_xlabel()) == ("0: 2 Hz", "x (µm)")
