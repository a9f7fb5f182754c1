"""The time-out on a stream that has stopped."""

import time

from emdaq_drivers.roles import DeviceError

READ_WAIT_S = 0.1


class SilenceTimer:
    """Raises an error when a device has sent no samples for its time-out.

    It counts from the first empty read, so a busy caller does not cause a time-out.
    """

    def __init__(self, device: str, timeout_s: float) -> None:
        self._device = device
        self._timeout_s = timeout_s
        self._silent_since: float | None = None

    def reset(self) -> None:
        self._silent_since = None

    def check(self) -> None:
        """Note that a read of READ_WAIT_S gave no samples; raise once that has gone on for the time-out."""
        if self._silent_since is None:
            self._silent_since = time.monotonic() - READ_WAIT_S
        if time.monotonic() - self._silent_since >= self._timeout_s:
            raise DeviceError(
                f"{self._device} gave no usable samples for {self._timeout_s:g} s; check its cable and power"
            )
