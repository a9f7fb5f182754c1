"""With no fault, the systems of these tests measure. So what the other tests see comes from their faults."""

import pytest

from tests.safety.systems import CURRENT_A, Lockin, Mmr, Tem
from tests.waiting import wait_until


@pytest.mark.parametrize("embedded", [False, True], ids=["mosquitto", "embedded"])
def test_outside_drivers_give_clean_results_and_end_safe(new_station, embedded):
    station = new_station(embedded=embedded)
    mmr, tem, hum = Mmr(station), Tem(station, autostart=True), Lockin(station)
    hum.add_sensor()
    station.start()
    mmr.run_to_current()
    wait_until(lambda: mmr.results() and tem.results() and hum.results())
    assert [system.warnings for system in (mmr, tem, hum)] == [""] * 3
    assert station.interrupt() == 0
    reading = mmr.results()[0]
    assert (reading["flags"], reading["current_a"]) == ([], pytest.approx(CURRENT_A, rel=0.01))
    assert hum.events("position")[0]["latitude_deg"] == 50
    assert not any([mmr.source.on, tem.source.on, mmr.relays.closed, mmr.relays.moves_under_current])
