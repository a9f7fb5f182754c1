"""An old broker, and two daemons that meet only after both have started."""

from emdaq.mqtt.embedded import embedded_broker
from tests.ports import spare_port
from tests.safety.systems import LONG_S, Tem
from tests.waiting import wait_until


def test_a_broker_without_mqtt_5_works_and_is_warned_of(bench, new_station):
    port = spare_port()
    old_broker = embedded_broker(port)
    bench.run(old_broker.__aenter__())
    station = new_station(port=port)
    tem = Tem(station, step_s=LONG_S)
    station.start()
    tem.run_to_current()
    tem.do("estop")
    assert not tem.source.on
    assert "does not speak MQTT 5" in station.log.text
    assert station.interrupt() == 0
    bench.run(old_broker.__aexit__(None, None, None))


def test_of_two_daemons_that_meet_after_an_outage_the_younger_ends_safe(new_station):
    older = new_station()
    older.stop_broker()
    younger = new_station("younger", port=older.port)
    systems = [Tem(station, step_s=LONG_S, autostart=True) for station in (older, younger)]
    for station, tem in zip((older, younger), systems, strict=True):
        station.launch()
        wait_until(lambda: tem.source.on)  # noqa: B023
    older.start_broker()
    assert younger.process.wait(60) == 2
    assert [tem.source.on for tem in systems] == [True, False]
    wait_until(lambda: older.client.status.get("online"))
    assert older.process.poll() is None
