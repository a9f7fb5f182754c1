"""A step ends at its deadline whatever has stalled, and at once if its current is wrong."""

import pytest

from tests.safety.systems import LONG_S, Mmr
from tests.waiting import wait_until

SLACK_S = 3.0
"""For a loaded machine."""


def overrun_s(source):
    """Of the first step, beyond its time limit."""
    wait_until(lambda: len(source.changes) > 1)
    on, off = source.changes[:2]
    return off.time_s - on.time_s - on.detail.time_limit_s


@pytest.mark.parametrize("call", ["read", "now"])
def test_a_source_with_no_timer_goes_off_though_the_digitiser_hangs(station, call):
    mmr = Mmr(station, has_timer=False)
    station.wait_patiently_for(mmr.digitiser)
    station.start()
    mmr.run_to_prompt()
    energising = mmr.source.hang("energise", after=True)
    mmr.send("continue")
    wait_until(lambda: mmr.source.on)
    mmr.digitiser.hang(call)
    energising.heal()
    assert overrun_s(mmr.source) < SLACK_S


def test_a_source_with_no_timer_goes_off_though_the_disk_stalls(station):
    mmr = Mmr(station, step_s=3.0, has_timer=False)
    mmr.digitiser.widen(5000)  # 40 MB/s fill the recorder's queue within the step, and reading stops
    station.start()
    mmr.run_to_current()
    station.disk.stall()
    assert overrun_s(mmr.source) < SLACK_S
    assert station.disk.has_stalled


def test_an_open_circuit_ends_the_step_and_asks_the_crew(station):
    mmr = Mmr(station, step_s=LONG_S)
    station.start()
    mmr.run_to_current()
    mmr.record_for(0.5)
    mmr.source.cable_broken, broke_s = True, mmr.digitiser.delivered_s
    mmr.wait_until_off()
    assert mmr.digitiser.delivered_s - broke_s < 1 + SLACK_S
    assert mmr.wait_for("paused", energised=False)["prompt"]["text"].startswith("Open circuit")
    assert (len(mmr.source.pulses), mmr.relays.closed) == (1, set())


def test_an_over_current_ends_the_step_and_latches(station):
    mmr = Mmr(station, step_s=LONG_S)
    station.start()
    mmr.run_to_current()
    mmr.record_for(0.5)
    mmr.source.gain, rose_s = 1.8, mmr.digitiser.delivered_s  # 20 % over the limit
    mmr.wait_until_off()
    assert mmr.digitiser.delivered_s - rose_s < 1 + SLACK_S
    assert "over-current" in mmr.wait_for("fault", energised=False)["reason"]
    station.interrupt()
    station.start()
    assert "over-current" in mmr.wait_for("fault")["reason"]
