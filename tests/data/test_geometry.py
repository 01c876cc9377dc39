"""What `Geometry` knows of the plane, the sphere and time, against the formulas of spherical trigonometry."""

import dense
import numpy as np
import pytest

from lifmpi.data.geometry import Geometry

SPHERE, PLANE = Geometry(2, lonlat=True), Geometry(2)
SITES = np.random.default_rng(0).uniform((-180, -80), (180, 80), (50, 2))
STRADDLING = np.array([[170.0, 10], [-175, 20], [178, 30]])


@pytest.mark.parametrize(
    ("geometry", "counts"),
    [
        (Geometry(1), (1, 1, 1, 1)),
        (Geometry(1, has_time=True), (2, 1, 1, 2)),
        (Geometry(3), (3, 2, 3, 3)),
        (Geometry(3, lonlat=True), (3, 3, 4, 4)),
        (Geometry(2, lonlat=True, has_time=True), (3, 3, 3, 4)),
    ],
)
def test_the_columns_of_coordinates_and_points(geometry, counts):
    assert (geometry.coordinates, geometry.horizontal_axes, geometry.spatial_axes, geometry.axes) == counts
    points = geometry.points(np.ones((5, geometry.coordinates)))
    assert points.shape == (5, geometry.axes) and geometry.spatial(points).shape == (5, geometry.spatial_axes)


def test_the_local_axes_are_the_directions_in_which_longitude_and_latitude_grow():
    for axis, step in zip(SPHERE.local_axes(SPHERE.points(SITES)), 1e-3 * np.eye(2), strict=True):
        change = dense.on_sphere(SITES + step) - dense.on_sphere(SITES - step)
        assert axis == pytest.approx(change / np.linalg.norm(change, axis=1)[:, None], abs=1e-7)


@pytest.mark.parametrize("angle", [-150, -90, 0, 30, 120])
@pytest.mark.parametrize("geometry", [PLANE, SPHERE])
def test_bearings_run_anticlockwise_from_east(geometry, angle):
    east_scale = np.cos(np.radians(SITES[:, 1])) if geometry.lonlat else np.ones(len(SITES))
    step = 0.01 * np.column_stack([np.cos(np.radians(angle)) / east_scale, np.full(50, np.sin(np.radians(angle)))])
    start, end = geometry.points(SITES - step), geometry.points(SITES + step)
    assert geometry.bearings(start, end) == pytest.approx(angle, abs=1e-3)  # the curvature over 2 km
    assert np.isnan(geometry.bearings(start, start)).all()
    assert [geometry.x_scale(y) for y in SITES[:, 1]] == pytest.approx(east_scale)


def test_bounds_cross_the_date_line_only_on_the_sphere_and_only_if_that_is_shorter():
    assert np.array(SPHERE.bounds(STRADDLING)).tolist() == [[170, 10], [185, 30]]
    assert np.array(PLANE.bounds(STRADDLING)).tolist() == [[-175, 10], [178, 30]]
    all_round = np.column_stack([np.arange(-179.0, 180), np.zeros(359)])
    assert np.array(SPHERE.bounds(all_round)).tolist() == [[-179, 0], [179, 0]]


def test_the_equal_area_chart_keeps_the_area_of_a_zone_and_leaves_the_sites_alone():
    sites = np.array([[170.0, 30, 5], [-170, 90, 6], [175, -90, 7]])
    geometry, given = Geometry(3, lonlat=True), sites.copy()
    chart = geometry.to_equal_area(given)
    assert chart == pytest.approx(np.array([[170, 0.5, 5], [190, 1, 6], [175, -1, 7]]))  # a quarter lies above 30°
    assert geometry.from_equal_area(chart) == pytest.approx(np.column_stack([sites[:, 0] % 360, sites[:, 1:]]))
    assert (given == sites).all()


def test_the_centre_does_not_depend_on_the_groups_and_keeps_the_convention_of_longitude():
    def centre(geometry, *groups):
        return geometry.centre(np.array([geometry.centre_sums(group) for group in groups]))

    assert centre(PLANE, SITES[:7], SITES[7:]) == pytest.approx(SITES.mean(axis=0))
    found, mean = centre(SPHERE, SITES[:7], SITES[7:]), dense.on_sphere(SITES).mean(axis=0)
    assert dense.on_sphere(found[None])[0] == pytest.approx(6371 * mean / np.linalg.norm(mean))
    for west in (-170.0, 190.0):
        assert centre(SPHERE, np.array([[west, 0], [west + 20, 0]])) == pytest.approx([west + 10, 0])
