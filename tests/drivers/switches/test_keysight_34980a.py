import pytest
from pydantic import ValidationError

from emdaq_drivers.roles import DeviceError
from tests.drivers.transcript import Transcript, lines

HELLO = ("*IDN?", "Agilent Technologies, 34980A, MY44000001, 2.43-2.42-1.19")

GREETING = [HELLO, (":SYST:CTYP? 5", '"Agilent Technologies,34931A,MY44000002,2.10"')]
READ = (
    ":ROUT:CLOS? (@5101:5108,5201:5208,5301:5308,5401:5408,5501:5508,5601:5608,5701:5708,5801:5808,5921:5924)"
)
WAIT_AND_READ = f":ROUT:MOD:WAIT? ALL;{READ};:SYST:ERR?"
NO_ERROR = '+0,"No error"'


def flags(*closed_places):
    return ",".join("1" if place in closed_places else "0" for place in range(68))


def driver(bench, resource="GPIB0::9::INSTR", modules=None):
    modules = {"5": "34931A"} if modules is None else modules
    return bench.driver(
        {"driver": "keysight-34980a", "resource": resource, "modules": modules, "settle_s": 0}
    )


def test_transcript_of_a_change_that_keeps_one_relay_and_clears_the_analog_bus(bench):
    script = lines(
        *GREETING,
        (READ, flags(0, 9, 64)),
        *("*CLS", "ROUT:OPEN (@5202,5921)", (WAIT_AND_READ, f"1;{flags(0)};{NO_ERROR}")),
        *("*CLS", "ROUT:CLOS (@5304)", (WAIT_AND_READ, f"1;{flags(0, 19)};{NO_ERROR}")),
    )
    with Transcript(script) as peer:
        switch = driver(bench, peer.resource)
        assert switch.open().serial == "MY44000001"
        switch.set_closed(frozenset({5101, 5304}))


def test_nothing_is_closed_after_a_relay_fails_to_open(bench):
    opening = ("*CLS", "ROUT:OPEN (@5101)", (WAIT_AND_READ, f"1;{flags(0)};{NO_ERROR}"))
    with Transcript(lines(*GREETING, (READ, flags(0)), *opening)) as peer:
        switch = driver(bench, peer.resource)
        switch.open()
        with pytest.raises(DeviceError, match="did not switch relay 5101"):
            switch.set_closed(frozenset({5201}))


@pytest.mark.parametrize("reply", ["0,0,0", flags() + ",0", flags(3).replace("1", "?")])
def test_a_garbled_list_is_not_taken_for_open_relays(bench, reply):
    with Transcript(lines(*GREETING, (READ, reply))) as peer:
        switch = driver(bench, peer.resource)
        switch.open()
        with pytest.raises(DeviceError, match="was expected"):
            switch.closed()


@pytest.mark.parametrize(
    ("reply", "complaint"),
    [
        ("Agilent Technologies,0,0,0", "slot 5 .* is empty"),
        ("Agilent Technologies, 34932A, MY1, 2.10", "holds a 34932A, but `modules` says 34931A"),
        ("what", "a module's description"),
    ],
)
def test_the_modules_must_be_those_in_the_config(bench, reply, complaint):
    with (
        Transcript(lines(HELLO, (":SYST:CTYP? 5", reply))) as peer,
        pytest.raises(DeviceError, match=complaint),
    ):
        driver(bench, peer.resource).open()


def test_relays_follow_from_the_modules(bench):
    relays = driver(bench, modules={"1": "34932A", "8": "34922A"}).relays
    assert len(relays) == 128 + 4 + 70 + 8
    assert {1101, 1816, 8001, 8070} < relays
    assert not {1100, 1117, 8071} & relays


@pytest.mark.parametrize("modules", [{}, {"0": "34931A"}, {"9": "34931A"}, {"1": "34934A"}])
def test_impossible_modules_are_refused(bench, modules):
    with pytest.raises(ValidationError, match="modules"):
        driver(bench, modules=modules)
