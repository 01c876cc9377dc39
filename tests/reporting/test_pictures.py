"""What is drawn is where it belongs."""

import io

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image

from lifmpi.data.geometry import Geometry
from lifmpi.prediction.results import Prediction
from lifmpi.prediction.targets.grid import grid_coords
from lifmpi.reporting.plots.canvas import drawing, new_figure, pixels, png
from lifmpi.reporting.plots.frame import Frame, draw_dots, middle_slice
from lifmpi.reporting.plots.maps import plot_prediction, prediction_figure

PLAIN = {"variance": 2.0, "range": 0.3, "nugget": 0.1}


def shade_at(figure, picture, panel, place, colours):
    """Return where the pixel at `place` lies on the colour scale, from 0 to 1."""
    x, y = figure.axes[panel].transData.transform(place).round().astype(int)
    scale = colormaps[colours](np.linspace(0, 1, 101), bytes=True).astype(int)
    return np.abs(scale - picture[len(picture) - y, x]).sum(axis=1).argmin() / 100


@pytest.mark.parametrize("targets", ["grid", "grid in space", "cells", "dots", "raster"])
def test_a_map_is_the_right_way_round(targets, fixed_fit, generator):
    axes = [np.linspace(0, 2, 21 if targets == "dots" else 81), np.linspace(0, 1, 41)]
    axes += [np.array([-5.0, 0.0, 5.0])] * (targets == "grid in space")
    coords = grid_coords(axes)[:: -1 if targets == "cells" else 1]
    coords = coords + generator.normal(0, 1e-5, coords.shape) * (targets in ("dots", "raster"))
    fit = fixed_fit(generator.random((20, len(axes))), generator.normal(size=(20, 2)), PLAIN)
    east, north = coords[:, 0] + coords[:, 2:].sum(axis=1), coords[:, 1]
    prediction = Prediction(np.column_stack([east, -east]), north, north, None)
    with drawing():
        figure = prediction_figure(fit._fitted, coords, prediction, axes if targets.startswith("grid") else None)
        picture = pixels(figure)
    assert (targets in ("dots", "raster")) != ([one.get_shape() for one in figure.axes[0].images] == [(41, 81)])
    for x, y in ((0.4, 0.9), (1.6, 0.3)):
        assert shade_at(figure, picture, 0, (x, y), "viridis") == pytest.approx(x / 2, abs=0.04)
        assert shade_at(figure, picture, 1, (x, y), "magma") == pytest.approx(y, abs=0.04)


def test_the_band_on_a_line_is_the_95_percent_interval(fixed_fit, generator):
    fit, x = fixed_fit(generator.random(20), generator.normal(size=20), PLAIN), generator.random((50_000, 1))
    mean, sd = np.zeros(len(x)), np.ones(len(x))
    mean[7], sd[9] = 10, np.nan
    with drawing():
        band = prediction_figure(fit._fitted, x, Prediction(mean, sd, sd, None), None).axes[0].collections[0]
    heights = band.get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((-1.96, 11.96), abs=1e-3)


@pytest.mark.parametrize("coords", [[[0.5, 0.5]], [[np.nan, 0.5]], [[0, 1], [np.nan, 1], [0, 2]], [[7.0]]], ids=str)
def test_awkward_targets_are_drawn(coords, fixed_fit, generator, tmp_path):
    coords = np.array(coords, dtype=float)
    fit = fixed_fit(generator.random((20, coords.shape[1])), generator.normal(size=20), PLAIN)
    plot_prediction(tmp_path / "map.png", fit._fitted, coords, fit.predict(coords, threads=1), None)
    assert len(Image.open(tmp_path / "map.png").getcolors()) > 2


def test_a_raster_fills_a_grid_but_not_its_gap():
    coords = grid_coords([np.linspace(0, 1, 90)] * 2)
    coords = coords[np.hypot(*(coords - 0.5).T) > 0.1]
    frame = Frame.around(coords, ("x", "y"), Geometry(2))
    raster = frame.rasterise(coords, coords[:, 0], pooled=False)
    x, y = np.meshgrid(*[np.linspace(-0.025, 1.025, len(raster))] * 2)
    radius = np.hypot(x - 0.5, y - 0.5)
    assert np.isnan(raster[radius < 0.085]).all()
    covered = (radius > 0.11) & (radius < 0.5)
    np.testing.assert_allclose(raster[covered], x[covered], atol=0.01)


def test_pooled_residuals_stay_standard_normal(generator):
    coords = generator.random((200_000, 2))
    raster = Frame.around(coords, ("x", "y"), Geometry(2)).rasterise(
        coords, generator.normal(size=200_000), pooled=True
    )
    assert np.nanstd(raster) == pytest.approx(1, abs=0.02)


def test_a_map_across_the_date_line_is_in_one_piece():
    coords = np.array([[170.0, 59], [-170, 61], [179, 60]])
    frame = Frame.around(coords, ("lon", "lat"), Geometry(2, lonlat=True))
    assert frame.place(coords)[:, 0].tolist() == [170, 190, 179]
    assert (frame.low[0], frame.high[0]) == (169.5, 190.5)
    assert Frame.around(coords, ("x", "y"), Geometry(2)).place(coords)[:, 0].tolist() == [170, -170, 179]
    coords[:2, 1] = 55, 65  # as many km high as wide
    assert Frame.around(coords, ("lon", "lat"), Geometry(2, lonlat=True)).shape == pytest.approx(1)


def test_a_slice_is_one_layer_or_a_slab_around_the_median():
    layers = grid_coords([np.arange(20.0), np.arange(20.0), np.arange(5.0)])
    kept, words = middle_slice(layers, ("x", "y", "day"))
    assert (kept == (layers[:, 2] == 2)).all() and words.strip() == "at day 2"
    track = np.arange(8001.0)[:, None].repeat(3, axis=1)
    assert middle_slice(track, ("x", "y", "day"))[1].strip() == "at day 3500 to 4500"


def test_thinned_dots_keep_an_outlier(generator):
    x, y = generator.random(500_000), generator.normal(size=500_000)
    y[123] = 40
    with drawing():
        panel = new_figure(2).subplots()
        draw_dots(panel, x, y, "black")
    drawn = panel.lines[0].get_xydata()
    assert len(drawn) < 50_000 and [x[123], 40] in drawn.tolist()


def test_the_palette_keeps_the_colours():
    shades = np.linspace(0, 1, 96)
    picture = np.stack([colormaps[name](shades, bytes=True) for name in ("viridis", "RdBu_r", "magma", "gray")])
    few, many = (np.array(Image.open(io.BytesIO(png(part))).convert("RGBA")) for part in (picture[:2].copy(), picture))
    np.testing.assert_array_equal(few, picture[:2])
    assert np.abs(many.astype(int) - picture).max() <= 6


def test_the_palette_keeps_a_background_exactly_among_many_colours(generator):
    picture = generator.integers(0, 256, (100, 100, 4), dtype=np.uint8)
    picture[:50] = 217
    assert (np.array(Image.open(io.BytesIO(png(picture))).convert("RGB"))[:50] == 217).all()


@pytest.mark.parametrize("replicates", [1, 2])
def test_quantiles_and_exceedances_are_drawn(replicates, fixed_fit, generator):
    fit = fixed_fit(generator.random((20, 2)), generator.normal(size=(20, replicates)).squeeze(), PLAIN)
    result = fit.grid(0.1, quantiles=[0.9, 0.1], exceeds=0.5)
    panels = {panel.get_title("left").partition(": ")[2]: panel.images[0] for panel in result.plot().axes}
    quantiles, chances = (
        one.reshape(*result.sd.shape, replicates, -1)[:, :, 0] for one in (result.quantiles, result.exceeds)
    )
    np.testing.assert_array_equal(panels["0.9 quantile"].get_array(), quantiles[..., 0])
    np.testing.assert_array_equal(panels["0.1 quantile"].get_array(), quantiles[..., 1])
    np.testing.assert_array_equal(panels["chance of more than 0.5"].get_array(), chances[..., 0])
    assert panels["chance of more than 0.5"].get_clim() == (0, 1)


@pytest.mark.parametrize("on_grid", [True, False])
def test_only_the_sites_of_the_time_shown_are_marked(on_grid, fixed_fit, generator):
    sites, days = generator.random((30, 2)), np.arange(30) % 3
    fit = fixed_fit(sites, generator.normal(size=30), PLAIN | {"time_range": 2}, time=days, space_time="metric")
    result = fit.grid(0.1, times=[0, 1, 2]) if on_grid else fit.predict(generator.random((40, 2)), times=[0, 1, 2])
    np.testing.assert_array_equal(result.plot().axes[1].lines[0].get_xydata(), np.unique(sites[days == 1], axis=0))


def test_a_global_map_takes_the_whole_width(fixed_fit, generator):
    sites = generator.uniform([20, -65], [380, 65], (60, 2))
    figure = fixed_fit(sites, generator.normal(size=60), PLAIN | {"range": 2000}, lonlat=True).grid(10).plot()
    pixels(figure)
    for panel in figure.axes:
        assert panel.get_position().width > 0.8
        assert panel.images[0].get_extent() == pytest.approx([*panel.get_xlim(), *panel.get_ylim()])
