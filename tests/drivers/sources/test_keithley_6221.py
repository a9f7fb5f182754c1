import pytest

from emdaq_drivers.roles import DeviceError, Drive, Identity, SourceStatus
from emdaq_simulators.circuit import Circuit
from emdaq_simulators.devices.sources.keithley_6221 import Simulated6221
from emdaq_simulators.world import World
from tests.drivers.transcript import Transcript, lines

DRIVE = Drive("square", frequency_hz=25, current_a=0.1, max_voltage_v=48, time_limit_s=7.5)
HELLO = ("*IDN?", "KEITHLEY INSTRUMENTS INC.,MODEL 6221,4000001,D03  /700x ")
NO_ERROR = '0,"No error"'
STOP = ["SOUR:WAVE:ABOR", "SOUR:CURR 0", "OUTP OFF"]
UP_TO_START = [
    *("*CLS", *STOP, (":OUTP?;:SYST:ERR?", f"0;{NO_ERROR}")),
    *("*CLS", "*RST", "OUTP:LTE 0", "SOUR:WAVE:RANG BEST", "SOUR:WAVE:OFFS 0", "SOUR:WAVE:DCYC 50"),
    (
        ":OUTP:LTE?;:SOUR:WAVE:RANG?;:SOUR:WAVE:OFFS?;:SOUR:WAVE:DCYC?;:SYST:ERR?",
        f"0;BEST;0.000000E+00;5.000000E+01;{NO_ERROR}",
    ),
    *("*CLS", "SOUR:CURR:COMP 48", "SOUR:WAVE:FUNC SQU", "SOUR:WAVE:FREQ 25", "SOUR:WAVE:AMPL 0.1"),
    "SOUR:WAVE:DUR:TIME 7.5",
    (
        ":SOUR:CURR:COMP?;:SOUR:WAVE:FUNC?;:SOUR:WAVE:FREQ?;:SOUR:WAVE:AMPL?;:SOUR:WAVE:DUR:TIME?;:SYST:ERR?",
        f"4.800000E+01;SQU;2.500000E+01;1.000000E-01;7.500000E+00;{NO_ERROR}",
    ),
    *("*CLS", "SOUR:WAVE:ARM", (":SYST:ERR?", NO_ERROR)),
    *("*CLS", "SOUR:WAVE:INIT"),
]


def driver(bench, peer):
    return bench.driver({"driver": "keithley-6221", "resource": peer.resource})


def test_transcript_of_a_reading(bench):
    script = lines(HELLO, *UP_TO_START, (":OUTP?;:SYST:ERR?", f"1;{NO_ERROR}"), *STOP, (":OUTP?", "0"))
    with Transcript(script) as peer:
        source = driver(bench, peer)
        assert source.open() == Identity("KEITHLEY INSTRUMENTS INC.", "MODEL 6221", "4000001", "D03  /700x")
        source.energise(DRIVE)
        source.off()


def test_an_output_that_does_not_come_on_is_disarmed(bench):
    script = lines(HELLO, *UP_TO_START, (":OUTP?;:SYST:ERR?", f"0;{NO_ERROR}"), *STOP, (":OUTP?", "0"))
    with Transcript(script) as peer:
        source = driver(bench, peer)
        source.open()
        with pytest.raises(DeviceError, match="interlock"):
            source.energise(DRIVE)


@pytest.mark.parametrize(
    ("register", "faults"),
    [
        ("2", ()),
        ("8", ("open circuit",)),
        ("#B100", ("over-temperature",)),
        ("#H2C", ("open circuit", "over-temperature")),
    ],
)
def test_transcript_of_the_condition_register(bench, register, faults):
    with Transcript(lines(HELLO, (":OUTP?;:STAT:MEAS:COND?", f"1;{register}"))) as peer:
        source = driver(bench, peer)
        source.open()
        assert source.status() == SourceStatus(True, faults)


@pytest.mark.parametrize("reply", [";0", "OF;0", "2;0", "0;"])
def test_a_garbled_status_is_not_taken_for_off(bench, reply):
    with Transcript(lines(HELLO, (":OUTP?;:STAT:MEAS:COND?", reply))) as peer:
        source = driver(bench, peer)
        source.open()
        with pytest.raises(DeviceError, match="was expected"):
            source.status()


def test_a_cut_cable_and_heat_show_as_faults(bench):
    circuit = Circuit(World())
    device = Simulated6221(circuit)
    source = bench.driver(bench.start(device))
    source.open()
    source.energise(Drive("sine", 25, 0.1, 48, 600))
    circuit.set_broken(True)
    assert source.status() == SourceStatus(True, ("open circuit",))
    source.off()
    device.over_temperature = True
    assert source.status() == SourceStatus(False, ("over-temperature",))
