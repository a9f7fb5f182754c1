"""Switching off is the first act of a start-up, and a second daemon disturbs nothing."""

import socket

import pytest

from emdaq_simulators.circuit import Circuit
from emdaq_simulators.devices.base.device import Faults
from emdaq_simulators.devices.sources.keysight_tem import SimulatedKeysightTem
from emdaq_simulators.world import World
from tests.safety.systems import LONG_S, Lockin, Mmr, Tem
from tests.waiting import wait_until


def lose_the_password_file(station):
    station.table["mqtt"] |= {"username": "daemon", "password_file": "lost.password"}
    return "lost.password"


def put_a_file_for_the_data_directory(station):
    station.data_dir.touch()
    return "data directory"


def take_the_port(station):
    holder = station.enter_context(socket.create_server(("127.0.0.1", 0)))
    station.table["mqtt"] = {"embedded_port": holder.getsockname()[1]}
    return "taken"


def misspell_a_key(station):
    station.table["systems"]["mmr"]["procedure"]["signal_seconds"] = 1.0
    return "signal_seconds"


@pytest.mark.parametrize(
    "spoil", [lose_the_password_file, put_a_file_for_the_data_directory, take_the_port, misspell_a_key]
)
def test_a_start_up_that_fails_makes_safe_first(station, spoil):
    mmr = Mmr(station)
    mmr.relays.closed = frozenset({1, 4})
    mmr.source.switch_on_by_hand()
    key_word = spoil(station)
    assert station.launch().wait(60) == 2
    assert key_word in station.log.text
    assert not mmr.source.on
    assert (mmr.relays.closed, mmr.relays.moves_under_current) == (set(), [])


@pytest.mark.parametrize("generator", ["unplugged", "silent"])
def test_keysight_tems_supply_goes_off_without_its_generator(bench, station, generator):
    # `bench` comes first, so that the daemon has ended before the simulators stop.
    device = SimulatedKeysightTem(Circuit(World()))
    tem = Tem(station)
    station.table["devices"][tem.source.name] = bench.start(device) | {"timeout_s": 0.5}
    if generator == "silent":
        device.generator.faults = Faults(silent=True)
    else:
        bench.run(device.generator.stop())
    supply = device.supply.values
    supply["on1"] = True
    station.start()
    wait_until(lambda: not supply["on1"])
    assert tem.wait_for("fault")["energised"]  # the generator has not been read back
    supply["on1"] = True
    tem.send("estop")
    wait_until(lambda: not supply["on1"])


def test_a_second_daemon_on_the_data_directory_leaves_the_devices_alone(station):
    mmr = Mmr(station, step_s=LONG_S)
    station.start()
    mmr.run_to_current()
    assert station.launch().wait(60) == 2
    assert "another emdaq" in station.log.text
    assert (mmr.source.on, len(mmr.source.changes), len(mmr.relays.changes)) == (True, 1, 1)


def test_a_second_daemon_with_the_same_station_name_is_refused(new_station):
    first = new_station()
    tem = Tem(first, step_s=LONG_S)
    first.start()
    tem.run_to_current()
    second = new_station("second", port=first.port)
    Tem(second)
    Lockin(second)
    heard = len(first.client.heard)

    def intrusions():
        return [
            got
            for got in first.client.heard[heard:]
            if got.topic.startswith("hum/")
            or (got.topic == "tem/state" and got.message["state"] != "running")
            or (got.topic == "status" and (got.message["online"], got.message["systems"]) != (True, ["tem"]))
        ]

    process = second.launch()
    wait_until(lambda: process.poll() is not None or intrusions())
    tem.do("renew")  # a last will would have come before this reply
    assert intrusions() == []
    assert process.returncode == 2
    assert "lab" in second.log.text
    assert tem.source.on
