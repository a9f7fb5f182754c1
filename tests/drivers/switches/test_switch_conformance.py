"""What every switch driver must do, shown against its simulator on a real socket or pty."""

from types import SimpleNamespace

import pytest

from emdaq_drivers.base import relay_box
from emdaq_drivers.roles import DeviceError
from emdaq_simulators.circuit import Circuit
from emdaq_simulators.devices.sources.keithley_6221 import Simulated6221
from emdaq_simulators.devices.switches.keysight_34980a import Simulated34980A
from emdaq_simulators.devices.switches.numato import SimulatedNumato
from emdaq_simulators.world import World
from tests.drivers.transcript import dead_port, reply_held_back

SHORT_TIMEOUT_S = 0.3
NONE = frozenset()


class NetworkedNumato(SimulatedNumato):
    """Unlike a pty, a socket can come back after a hang-up."""

    async def listen_serial(self, converse):
        return f"socket://127.0.0.1:{await self.listen_tcp(converse)}"


# The simulator, and the relays that join electrodes 1 and 2 to A and B.
SWITCHES = {
    "34980a": (Simulated34980A, (1101, 1201, 3116, 3216)),
    "numato": (SimulatedNumato, (0, 1, 30, 31)),
    "numato-socket": (NetworkedNumato, (0, 1, 30, 31)),
}


@pytest.fixture(params=SWITCHES)
def rig(request, bench):
    simulator, (a1, b1, a2, b2) = SWITCHES[request.param]
    ends = {a1: (1, "a"), b1: (1, "b"), a2: (2, "a"), b2: (2, "b")}
    circuit = Circuit(World(), {("box", relay): end for relay, end in ends.items()})
    device = simulator(circuit, "box")
    table = bench.start(device)

    def opened(**overrides):
        switch = bench.driver(table, **overrides)
        switch.open()
        return switch

    yield SimpleNamespace(
        circuit=circuit,
        device=device,
        table=table,
        opened=opened,
        normal=frozenset({a1, b2}),
        reversed=frozenset({b1, a2}),
    )
    assert circuit.world.unsafe_acts == []


def at_port(table, port):
    if "resource" in table:
        return {"resource": f"TCPIP::127.0.0.1::{port}::SOCKET"}
    return {"port": f"socket://127.0.0.1:{port}"}


def test_relays_are_known_without_the_instrument_and_none_moves_before_open(bench, rig):
    switch = bench.driver(rig.table)
    assert rig.normal | rig.reversed < switch.relays
    switch.close()
    with pytest.raises(DeviceError, match="not open"):
        switch.set_closed(rig.normal)


def test_reversing_breaks_before_it_makes(rig):
    switch = rig.opened()
    for relays in (rig.normal, rig.reversed, rig.reversed, rig.normal, NONE):
        switch.set_closed(relays)
        assert switch.closed() == rig.circuit.closed("box") == relays


def test_every_relay_is_the_one_it_claims_to_be(rig):
    switch = rig.opened()
    numbers = sorted(switch.relays - rig.reversed)
    for bit in range(len(numbers).bit_length()):
        relays = frozenset(relay for place, relay in enumerate(numbers, 1) if place >> bit & 1)
        switch.set_closed(relays)
        assert switch.closed() == rig.circuit.closed("box") == relays


def test_contacts_settle_after_each_move_and_only_then(rig, monkeypatch):
    switch = rig.opened(settle_s=0.04)
    waits = []
    clock = SimpleNamespace(sleep=lambda seconds: waits.append((seconds, rig.circuit.closed("box"))))
    monkeypatch.setattr(relay_box, "time", clock)
    for relays in (rig.normal, rig.normal, rig.reversed):
        switch.set_closed(relays)
    assert waits == [(0.04, rig.normal), (0.04, NONE), (0.04, rig.reversed)]


def test_relays_left_closed_survive_opening_and_are_then_cleared(rig):
    switch = rig.opened()
    switch.set_closed(rig.normal)
    switch.close()
    switch.close()
    assert switch.open().model
    assert switch.closed() == rig.normal
    switch.set_closed(rig.reversed)
    assert rig.circuit.closed("box") == rig.reversed


def test_a_relay_closed_by_someone_else_is_opened(rig):
    switch = rig.opened()
    switch.set_closed(NONE)
    rig.circuit.set_closed("box", rig.reversed)
    switch.set_closed(rig.normal)
    assert rig.circuit.closed("box") == rig.normal


def test_an_unknown_relay_is_refused_before_any_moves(rig):
    switch = rig.opened()
    switch.set_closed(rig.normal)
    with pytest.raises(DeviceError, match="no relay 32"):
        switch.set_closed(rig.reversed | {32})
    assert rig.circuit.closed("box") == rig.normal


def test_a_rejected_make_is_reported_and_a_rejected_break_stops_the_make(rig):
    switch = rig.opened()
    for before, wanted in ((NONE, rig.normal), (rig.normal, rig.reversed)):
        rig.device.faults.reject_next = 1
        with pytest.raises(DeviceError):
            switch.set_closed(wanted)
        assert switch.closed() == before
        switch.set_closed(wanted)


def test_a_late_reply_is_not_taken_for_the_next(rig):
    switch = rig.opened(timeout_s=0.5)
    with reply_held_back(rig.device), pytest.raises(DeviceError):
        switch.closed()
    rig.circuit.set_closed("box", rig.normal)
    assert switch.closed() == rig.normal
    switch.set_closed(rig.reversed)
    assert rig.circuit.closed("box") == rig.reversed


def test_silence_is_an_error_until_it_ends(rig):
    switch = rig.opened(timeout_s=SHORT_TIMEOUT_S)
    rig.device.faults.silent = True
    with pytest.raises(DeviceError, match=r"within 0\.3 s"):
        switch.set_closed(rig.normal)
    rig.device.faults.silent = False
    switch.set_closed(rig.normal)
    assert rig.circuit.closed("box") == rig.normal


@pytest.mark.parametrize("rig", ["34980a", "numato-socket"], indirect=True)
def test_it_reconnects_after_a_hang_up(bench, rig):
    switch = rig.opened()
    switch.set_closed(rig.normal)
    bench.run(rig.device.hang_up())
    switch.set_closed(NONE)
    assert rig.circuit.closed("box") == NONE


def test_a_box_that_is_gone_fails_every_call(bench, rig):
    switch = rig.opened(timeout_s=SHORT_TIMEOUT_S)
    bench.run(rig.device.stop())
    for call in (switch.closed, lambda: switch.set_closed(NONE)):
        with pytest.raises(DeviceError):
            call()


def test_the_wrong_instrument_does_not_open(bench, rig):
    port = bench.start(Simulated6221(rig.circuit))["resource"].split("::")[2]
    with pytest.raises(DeviceError, match=r"not 34980A|is a Numato"):
        rig.opened(**at_port(rig.table, port), timeout_s=SHORT_TIMEOUT_S)


def test_a_dead_port_does_not_open(rig):
    with dead_port() as port, pytest.raises(DeviceError, match="cannot connect"):
        rig.opened(**at_port(rig.table, port))
