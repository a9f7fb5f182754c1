from itertools import pairwise

import numpy as np
import pytest

from emdaq_dsp.mmr.events import Setup
from emdaq_dsp.mmr.fields import cable_path, expected_fields, half_space_field, wire_field
from emdaq_dsp.mmr.settings import Geometry

GEOMETRY = Geometry(borehole_separation_m=6.65)


def test_long_wire_and_square_loop():
    np.testing.assert_allclose(wire_field([(0, 0, -1e4), (0, 0, 1e4)], (2, 0, 0)), [0, 100, 0], rtol=1e-6)
    loop = [(1, 1, 0), (-1, 1, 0), (-1, -1, 0), (1, -1, 0), (1, 1, 0)]
    np.testing.assert_allclose(wire_field(loop, (0, 0, 0)), [0, 0, 400 * np.sqrt(2)])


def test_any_path_against_summed_biot_savart():
    path, at = np.random.default_rng(1).uniform(-5, 5, (5, 3)), np.array([7.0, 1, 2])
    expected = np.zeros(3)
    for start, end in pairwise(path):
        to_sensor = at - start - np.outer((np.arange(4000) + 0.5) / 4000, end - start)
        expected += 100 * np.mean(
            np.cross(end - start, to_sensor).T / np.linalg.norm(to_sensor, axis=1) ** 3, 1
        )
    np.testing.assert_allclose(wire_field(path, at), expected, rtol=1e-6)


@pytest.mark.parametrize("depth_m", [0.0, 3.0, 12.0])
def test_amperes_law_round_a_buried_electrode(depth_m):
    radius_m, electrode_m = 4.0, 8.0
    # The current through a disc: the cable's, and the share of the electrode and of its image above ground.
    shares = [np.sign(z) - z / np.hypot(z, radius_m) for z in (depth_m - electrode_m, depth_m + electrode_m)]
    enclosed = (depth_m < electrode_m) + sum(shares) / 2
    at = (0, radius_m, depth_m)
    field = wire_field([(0, 0, -1e5), (0, 0, electrode_m)], at) + half_space_field((0, 0, electrode_m), at)
    np.testing.assert_allclose(field, [-200 * enclosed / radius_m, 0, 0], atol=1e-6)


def test_curl_of_the_whole_field_is_the_current_in_the_ground():
    setup = Setup(a_depth_m=9, b_depth_m=2, sensor_depth_m=0, b_x_m=-8, b_y_m=3)
    geometry = Geometry(borehole_separation_m=1, transmitter_m=(2, 5), cable_b_via_m=[(0, 9), (-6, 7)])
    at = np.array([4.0, 1, 5])

    def field(point):
        ground = half_space_field(setup.a_m, point) - half_space_field(setup.b_m, point)
        return wire_field(cable_path(geometry, setup), point) + ground

    def density(electrode):
        rays = at - np.array([electrode, np.multiply(electrode, [1, 1, -1])])
        return (rays.T / np.linalg.norm(rays, axis=1) ** 3).sum(axis=1) / (4 * np.pi)

    slope = np.array([(field(at + step) - field(at - step)) / 2e-4 for step in 1e-4 * np.eye(3)])
    curl = [slope[1, 2] - slope[2, 1], slope[2, 0] - slope[0, 2], slope[0, 1] - slope[1, 0]]
    np.testing.assert_allclose(curl, 400 * np.pi * (density(setup.a_m) - density(setup.b_m)), rtol=1e-6)
    assert cable_path(geometry, setup)[1:5] == [(-8, 3, 0), (-6, 7, 0), (0, 9, 0), (2, 5, 0)]


def test_the_cables_of_a_vertical_dipole_cancel_above_it():
    geometry = Geometry(borehole_separation_m=6.65, transmitter_m=(-3, 4))
    wire, _ = expected_fields(geometry, Setup(a_depth_m=12, b_depth_m=10, sensor_depth_m=11), 11)
    np.testing.assert_allclose(wire, [0, 100 / 6.65 * 2 / np.hypot(1, 6.65), 0], atol=1e-12)


@pytest.mark.parametrize(("depth_m", "known"), [(4, False), (10, False), (10.8, True)])
def test_a_sensor_in_line_with_the_cable(depth_m, known):
    setup = Setup(a_depth_m=10, b_depth_m=10, b_x_m=6.65, sensor_depth_m=depth_m)
    wire, half_space = expected_fields(GEOMETRY, setup, depth_m)
    assert np.isfinite(wire).tolist() == [known] * 3
    np.testing.assert_allclose(
        half_space[1], 100 / 6.65 * (1 - (depth_m + 10) / np.hypot(6.65, depth_m + 10))
    )
