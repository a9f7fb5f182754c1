import subprocess
import sys
import types

import pytest
from pydantic import ValidationError

from emdaq_drivers.roles import DeviceError
from emdaq_drivers.transport import links
from emdaq_simulators.devices.sensors.nmea import SimulatedGnss
from emdaq_simulators.world import World
from tests.drivers.transcript import Transcript

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")

HOLD_PORT = """
import sys
from emdaq_drivers.transport.links import SerialLink
link = SerialLink(sys.argv[1], 9600, 1)
input("held")
"""


@pytest.fixture
def plugged_in(monkeypatch):
    """Serial numbers by port, in place of the system's list of USB devices."""
    numbers = {"built-in": None}

    def comports():
        return [types.SimpleNamespace(device=port, serial_number=number) for port, number in numbers.items()]

    monkeypatch.setattr(links.list_ports, "comports", comports)
    return numbers


def test_a_usb_device_is_found_by_serial_number_on_whichever_port_it_comes_back(bench, plugged_in):
    gnss = bench.driver({"driver": "nmea", "serial_number": "a50285bi"})
    for latitude_deg in (10.0, 20.0):
        receiver = SimulatedGnss(World(speed=20), lambda _, north=latitude_deg: (north, 6.0, 0.0))
        port = bench.start(receiver)["port"]
        plugged_in[port] = "A50285BI"
        gnss.open()
        assert gnss.read().values["latitude_deg"] == pytest.approx(latitude_deg, abs=1e-3)
        plugged_in[port] = "another"


@pytest.mark.parametrize("driver", ["nmea", "numato", "framed"])
def test_a_missing_or_shared_serial_number_is_explained(bench, plugged_in, driver):
    table = {"driver": driver, "serial_number": "X1", **({"rate_hz": 1e3} if driver == "framed" else {})}
    plugged_in["first"] = "Y2"
    with pytest.raises(DeviceError, match=r"serial number X1.*Present: Y2 \(first\)"):
        bench.driver(table).open()
    plugged_in.update(first="X1", second="X1")
    with pytest.raises(DeviceError, match="first and second share"):
        bench.driver(table).open()
    with pytest.raises(ValidationError, match="give either"):
        bench.driver(table, **{"serial_port" if driver == "framed" else "port": "first"})


@pytest.mark.parametrize("driver", ["numato", "keithley-6221"])
def test_a_serial_port_held_by_another_process_is_refused_until_that_dies(bench, driver):
    with Transcript([], serial=True) as peer:
        port = peer.serial_port
        line = {"port": port} if driver == "numato" else {"resource": f"ASRL{port}::INSTR"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", HOLD_PORT, port], **pipes) as other:
            assert other.stdout.read(4) == b"held"
            with pytest.raises(DeviceError, match="exclusively lock"):
                bench.driver({"driver": driver, **line}).open()
            other.kill()
        links.SerialLink(port, 9600, 1).close()
