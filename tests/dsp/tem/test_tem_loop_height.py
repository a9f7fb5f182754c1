import pytest

from emdaq_dsp.stream import Event
from tests.dsp.tem.tem_record import record, settings, soundings


def test_each_sounding_takes_the_mean_height_during_its_own_signal_or_else_the_stated_one():
    heights_m = {10_000: 30.0, 20_000: None, 40_000: 34.0, 60_000: 41.0, 110_000: None}
    events = [Event("altitude", index, {"height_m": height_m}) for index, height_m in heights_m.items()]
    method = settings(sounding_s=0.5, transmitter={"height_m": 25.0}, receiver={"above_loop_m": 2.0})
    found = [sounding.geometry for sounding in soundings(record(1.5), method, events=events)]
    assert [geometry.loop_height_m for geometry in found] == pytest.approx([32, 41, 25])
    assert [geometry.receiver_height_m for geometry in found] == pytest.approx([34, 43, 27])
