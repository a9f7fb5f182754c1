import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from emdaq_drivers.roles import DeviceError
from emdaq_drivers.transport.links import SerialLink, TcpLink
from tests.drivers.transcript import HANG_UP, Transcript, dead_port

CONNECT = {
    "tcp": lambda peer: TcpLink("127.0.0.1", peer.port, 5),
    "serial": lambda peer: SerialLink(peer.serial_port, 19200, 5),
    "socket-url": lambda peer: SerialLink(peer.serial_port, 19200, 5),
}


@pytest.fixture(params=CONNECT)
def kind(request):
    return request.param


def test_every_byte_passes_unchanged_and_in_large_pieces(kind):
    payload = bytes(range(256)) * 400
    with Transcript([(b"go\r\n\0", payload)], serial=kind == "serial") as peer:
        link = CONNECT[kind](peer)
        assert link.read_some(0) == link.read_some(0.01) == b""
        link.write(b"go\r\n\0")
        pieces = []
        while sum(map(len, pieces)) < len(payload):
            pieces.append(link.read_some(5))
        link.close()
    assert b"".join(pieces) == payload
    assert len(pieces) < len(payload) / 100


def test_a_waiting_reader_does_not_hold_up_a_writer(kind):
    with Transcript([(b"?", b"!")], serial=kind == "serial") as peer, ThreadPoolExecutor() as pool:
        link = CONNECT[kind](peer)
        reply = pool.submit(link.read_some, 30)
        link.write(b"?")
        assert reply.result() == b"!"
        link.close()


def test_a_peer_that_is_gone_is_an_error_and_stays_one(kind):
    connected = threading.Event()
    with Transcript([connected.wait, HANG_UP], serial=kind == "serial") as peer:
        link = CONNECT[kind](peer)
        connected.set()
        for use in (lambda: link.read_some(30), lambda: link.read_some(0), lambda: link.write(b"x")):
            with pytest.raises(DeviceError, match="lost the connection"):
                use()
        link.close()


def test_a_dead_port_is_refused():
    with dead_port() as port, pytest.raises(DeviceError, match=f"cannot connect to 127.0.0.1:{port}"):
        TcpLink("127.0.0.1", port, 5)


@pytest.mark.parametrize("port", ["socket://", "socket://127.0.0.1:x", "nonsense://x", "no-such-port"])
def test_a_bad_serial_port_is_named(port):
    with pytest.raises(DeviceError, match=f"cannot open {port}"):
        SerialLink(port, 19200, 1)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")
def test_a_serial_port_has_one_user_at_a_time():
    with Transcript([], serial=True) as peer:
        first = SerialLink(peer.serial_port, 19200, 1)
        with pytest.raises(DeviceError, match="no other program"):
            SerialLink(peer.serial_port, 19200, 1)
        first.close()
        SerialLink(peer.serial_port, 19200, 1).close()


def test_other_pyserial_urls_work():
    link = SerialLink("loop://", 115200, 1)
    link.write(b"echo")
    assert link.read_some(1) == b"echo"
    link.close()
