"""What is asked of a source's driver. Each of these runs on the device's thread, and ends in a read-back."""

import contextlib
import time
from collections.abc import Callable
from typing import NamedTuple

from emdaq.hardware.device import Connection
from emdaq.hardware.driver_contract import read_status
from emdaq.hardware.errors import StillOn
from emdaq_drivers.base.fail_safe_source import FailSafeSource
from emdaq_drivers.roles import DeviceError, Digitiser, Drive, Source, SourceStatus


class ReadBack(NamedTuple):
    """A source's status, and when it was asked for."""

    status: SourceStatus
    asked_s: float
    """By `time.monotonic`."""
    was_on: bool = False
    """Whether the source was seen on before it was switched off."""


SourceCall = Callable[[Connection[Source]], ReadBack]


def read_back(connection: Connection[Source]) -> ReadBack:
    try:
        source, asked_s = connection.open(), time.monotonic()
        return ReadBack(read_status(source), asked_s)
    except BaseException:
        if not isinstance(connection.driver, Digitiser):  # whose stream must not be closed under its reader
            connection.close()
        raise


def switch_off(connection: Connection[Source]) -> ReadBack:
    """Raises unless the output then reads back as off."""
    try:
        _send_off(connection)
        answer = read_back(connection)
        if answer.status.on:
            raise StillOn("it still reads back as on; switch it off by hand")
    except BaseException:
        connection.close()
        raise
    return answer


def _send_off(connection: Connection[Source]) -> None:
    # Our own sources switch off even when closed, so that one instrument never waits for another to open.
    if not isinstance(connection.driver, FailSafeSource):
        try:
            connection.open()
        except BaseException:
            with contextlib.suppress(BaseException):  # it may be half open, and reach its output all the same
                connection.driver.off()
            raise
    connection.driver.off()


def check_and_switch_off(connection: Connection[Source]) -> ReadBack:
    was_on = False
    with contextlib.suppress(BaseException):
        was_on = read_back(connection).status.on
    return switch_off(connection)._replace(was_on=was_on)


def energise(drive: Drive, still_wanted: Callable[[], bool]) -> SourceCall:
    def call(connection: Connection[Source]) -> ReadBack:
        source = connection.open()
        if not still_wanted():  # opening, or an earlier call, may have taken long
            raise DeviceError("the step was called off")
        try:
            source.energise(drive)
        finally:
            if connection.abandoned:
                switch_off(connection)
        return read_back(connection)

    return call
