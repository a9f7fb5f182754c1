import math

import numpy as np
import pytest

from emdaq_dsp.rmt.profile import VlfProfile
from emdaq_dsp.rmt.results import RmtSounding, Transmitter

STEP_DEG = 10 / 111_195.08


def site(inphase, bearing_deg=0.0, hz=23_400.0, east=None, **fields):
    given = {"frequency_hz": hz, "snr_db": 30, "field_a_per_m": 1e-5, "bearing_deg": bearing_deg}
    if inphase is not None:
        given |= {
            "inphase_percent": inphase,
            "quadrature_percent": -inphase / 2,
            "vertical_error_percent": 0.1,
        }
    station = Transmitter(**dict.fromkeys(Transmitter.model_fields) | given)
    if east is not None:
        fields |= {"latitude_deg": 0.0, "longitude_deg": (179.9995 + east * STEP_DEG + 180) % 360 - 180}
    return RmtSounding(id="1", duration_s=1, transmitters=[station], **fields)


def walk(sites, spacing_m=None):
    profile = VlfProfile(spacing_m)
    return [result for one in sites for result in profile.add(one)]


def fraser(results):
    return [result.fraser.stations[0].inphase_percent for result in results]


def line_current(east_m, depth_m, amps_per_field=5.0):
    """Biot and Savart: Hz, downwards, beside a current that runs north, in per cent of the primary."""
    return 100 * amps_per_field / (2 * math.pi) * east_m / (east_m**2 + depth_m**2)


def test_one_reading_alone_gives_back_the_published_coefficients():
    results = walk([site(float(n == 5)) for n in range(11)], 10.0)
    assert fraser(results) == [0, 0, 1, 1, -1, -1, 0, 0]
    first_level = [result.karous_hjelt[0].stations[0] for result in results[2:]]
    assert [s.inphase_percent for s in first_level] == [0.205, -0.323, 1.446, -1.446, 0.323, -0.205]
    assert first_level[0].quadrature_percent == -0.205 / 2
    assert results[0].fraser.stations[0].error_percent == pytest.approx(0.2)
    assert (results[0].fraser.position_sites, results[0].fraser.distance_m) == (1.5, 15)


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("level", [1, 3])
def test_a_line_current_is_found_at_its_place_and_strength_whichever_way_one_walks(level, way):
    results = walk([site(line_current(way * (10 * n - 205), 10 * level), east=way * n) for n in range(42)])
    cells = [cell for result in results for cell in result.karous_hjelt if cell.level == level]
    peak = max(cells, key=lambda cell: cell.stations[0].inphase_percent)
    assert (peak.distance_m, peak.depth_m) == pytest.approx((205, 10 * level), rel=1e-4)
    assert peak.stations[0].inphase_percent == pytest.approx(100 * 5 / (2 * math.pi * 10 * level), rel=1e-3)
    top = results[np.argmax(fraser(results))]
    assert top.longitude_deg == pytest.approx(site(0, east=way * 20.5).longitude_deg, abs=1e-9)
    assert len(results[-1].karous_hjelt) == 6


def test_the_sign_holds_while_the_bearing_crosses_north_and_the_frequency_wavers():
    sites = [site(-n, 179.8, 23_410) if n % 3 == 1 else site(n, 0.2) for n in range(9)]
    assert fraser(walk(sites)) == [4] * 6


def test_a_missing_reading_or_a_skipped_site_gives_null_and_no_more():
    missing = fraser(walk([site(None if n == 4 else n) for n in range(10)]))
    np.testing.assert_array_equal(missing, [4, *[math.nan] * 4, 4, 4])
    skipped = fraser(walk([site(n, east=n) for n in range(10) if n != 4]))
    np.testing.assert_array_equal(skipped, [4, *[math.nan] * 3, 4, 4])


def test_a_repeat_revises_the_last_result():
    first, second, third = walk([*map(site, (0, 0, 0, 9)), site(1, replaces="4"), site(0)])
    assert fraser([first, second, third]) == [9, 1, 1]
    assert [result.replaces for result in (first, second, third)] == [None, "4", None]
    assert second.fraser.position_sites == first.fraser.position_sites


def test_without_a_vertical_coil_there_is_nothing_to_filter():
    assert walk([site(None)] * 8) == []
