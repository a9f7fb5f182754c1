"""A Modbus TCP client: read and write holding registers."""

import itertools
import struct
import threading
import time
from typing import Any

from emdaq_drivers.roles import DeviceError
from emdaq_drivers.transport.links import TcpLink

HEADER = struct.Struct(">HHH")  # transaction, protocol (0), count of bytes that follow
MAX_LENGTH = 1034  # LabJack's; the standard stops at 254
UNIT = 1
READ, WRITE, REFUSED = 0x03, 0x10, 0x80


class ModbusRefusal(DeviceError):
    """The device answered with an exception code."""


class PacketSplitter:
    """Cuts a byte stream into Modbus TCP packets. Having no sync word, it cannot recover from garbage."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._buffer = bytearray()

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def pop(self) -> tuple[int, bytes] | None:
        """The next whole packet's transaction number, and its bytes from the function code on."""
        if len(self._buffer) < HEADER.size:
            return None
        transaction, protocol, length = HEADER.unpack_from(self._buffer)
        if protocol or not 2 <= length <= MAX_LENGTH:
            raise DeviceError(
                f"{self._device} sent {bytes(self._buffer[:16])!r}, which is not Modbus; "
                "check the address and port"
            )
        end = HEADER.size + length
        if len(self._buffer) < end:
            return None
        body = bytes(self._buffer[HEADER.size + 1 : end])
        del self._buffer[:end]
        return transaction, body


class ModbusClient:
    """Reads and writes the holding registers of a Modbus TCP device.

    The constructor connects. Values are described by `struct` codes, and are sent big-endian.
    """

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._link = TcpLink(host, port, timeout_s)
        self.name = self._link.name
        self._timeout_s = timeout_s
        self._packets = PacketSplitter(self.name)
        self._transactions = itertools.count(1)
        self._lock = threading.Lock()

    def close(self) -> None:
        self._link.close()

    def read(self, address: int, codes: str) -> tuple[Any, ...]:
        size = struct.calcsize(f">{codes}")
        reply = self._exchange(address, struct.pack(">BHH", READ, address, size // 2))
        if reply[:2] != bytes([READ, size]) or len(reply) != 2 + size:
            raise self._protocol_error(address, reply)
        return struct.unpack(f">{codes}", reply[2:])

    def write(self, address: int, codes: str, *values: float) -> None:
        data = struct.pack(f">{codes}", *values)
        request = struct.pack(">BHH", WRITE, address, len(data) // 2)
        reply = self._exchange(address, request + bytes([len(data)]) + data)
        if reply != request:
            raise self._protocol_error(address, reply)

    def _exchange(self, address: int, request: bytes) -> bytes:
        with self._lock:
            transaction = next(self._transactions) & 0xFFFF
            self._link.write(HEADER.pack(transaction, 0, 1 + len(request)) + bytes([UNIT]) + request)
            reply = self._await_reply(transaction)
        if len(reply) == 2 and reply[0] == request[0] | REFUSED:
            raise ModbusRefusal(f"{self.name} refused register {address} with Modbus exception {reply[1]}")
        return reply

    def _await_reply(self, transaction: int) -> bytes:
        deadline = time.monotonic() + self._timeout_s
        while True:
            while packet := self._packets.pop():
                if packet[0] == transaction:  # any other is a late reply to an earlier request
                    return packet[1]
            if (left_s := deadline - time.monotonic()) <= 0:
                raise DeviceError(
                    f"{self.name} did not answer within {self._timeout_s:g} s; check the cable and power"
                )
            self._packets.feed(self._link.read_some(left_s))

    def _protocol_error(self, address: int, reply: bytes) -> DeviceError:
        return DeviceError(f"{self.name} answered {reply.hex(' ')} for register {address}; check the address")
