"""The true state of the hardware behind the outside drivers."""

import threading
import time

import numpy as np

from emdaq_drivers.roles import Drive, Measurement, SourceStatus
from emdaq_dsp.stream import Block, StreamFormat
from tests.safety.instrument_server import Entry, Instrument

A_RELAYS, B_RELAYS = [0, 1, 2, 3], [4, 5, 6, 7]
FREQUENCY_HZ = 25.0
RAMP_S = 1e-3
BLOCK_S = 0.05
BY_HAND = Drive("sine", FREQUENCY_HZ, 0.1, 100.0, float("inf"))


class Source(Instrument):
    """Like a generator behind an amplifier, it cannot measure its own current."""

    driver = "outside-source"

    def __init__(self, name, *, has_timer=True):
        super().__init__(name)
        self.config = {"has_timer": has_timer}
        self.drive = None
        self.gain = 1.0
        """Of the amplifier; 1 is what the station expects."""
        self.cable_broken = False

    @property
    def on(self):
        return self.drive is not None

    @property
    def pulses(self):
        """The times that it came on. Each entry's detail is the Drive."""
        return [entry for entry in self.changes[:] if entry.what == "on"]

    def switch_on_by_hand(self):
        self._switch("hand", BY_HAND)

    def switch_off_by_hand(self):
        self._switch("hand", None)

    def _switch(self, by, drive):
        with self._lock:
            if drive or self.drive:
                self.changes.append(Entry(time.monotonic(), "on" if drive else "off", by, drive))
            self.drive = drive

    def _energise(self, by, fields):
        drive = Drive(**fields)
        self._switch(by, drive)
        if self.config["has_timer"]:
            timer = threading.Timer(drive.time_limit_s, self._time_out, [drive])
            timer.daemon = True
            timer.start()

    def _time_out(self, drive):
        with self._lock:
            if self.drive is drive:
                self._switch("timer", None)

    def _off(self, by):
        self._switch(by, None)

    def _status(self, by):
        return SourceStatus(self.on)


class Relays(Instrument):
    """Joins four electrodes to the terminals A and B."""

    driver = "outside-switch"

    def __init__(self, name, source):
        super().__init__(name)
        self.closed = frozenset()
        self.moves_under_current = []
        self.settle_s = 0.0
        self._source = source

    @property
    def polarity(self):
        """1 or -1, or 0 if the circuit is open."""
        closed = self.closed
        a, b = ([n for n, relay in enumerate(side) if relay in closed] for side in (A_RELAYS, B_RELAYS))
        return int(np.sign(a[0] - b[0])) if a and b else 0

    def _set_closed(self, by, relays):
        with self._lock:
            if frozenset(relays) != self.closed:
                self.closed = frozenset(relays)
                self.changes.append(Entry(time.monotonic(), "relays", by, self.closed))
                if self._source.on:
                    self.moves_under_current.append(self.changes[-1])
        time.sleep(self.settle_s)

    def _closed(self, by):
        return self.closed


class Digitiser(Instrument):
    """Samples in real time, and buffers what is not read. This one hears mains hum."""

    driver = "outside-digitiser"
    stream = StreamFormat.uniform(rate_hz=1000.0, channel_count=1)

    def __init__(self, name):
        super().__init__(name)
        self.delivered_s = 0.0
        """The length of all the samples that were read, in all streams."""
        self._began_s, self._next = time.monotonic(), 0
        self._noise = np.random.default_rng(1)

    def widen(self, channel_count):
        """Add unused channels, for a high data rate at little cost."""
        self.stream = StreamFormat.uniform(self.stream.rate_hz, channel_count)

    def _start(self, by):
        with self._lock:
            self._began_s, self._next = time.monotonic(), 0
        return self.stream

    def _now(self, by):
        return int((time.monotonic() - self._began_s) * self.stream.rate_hz) + 1

    def _read(self, by):
        time.sleep(BLOCK_S)
        with self._lock:
            first, self._next = self._next, self._now(by) - 1
            if first == self._next:
                return None
            values = self._signals(self._began_s + np.arange(first, self._next) / self.stream.rate_hz)
            values += self._noise.normal(0, 1e-5, values.shape)
            self.delivered_s += len(values) / self.stream.rate_hz
        spare = self.stream.channel_count - values.shape[1]
        return Block(first, np.pad(values, [(0, 0), (0, spare)]), self.stream)

    def _stop(self, by):
        pass

    def _signals(self, times_s):
        return np.sin(2 * np.pi * 50 * times_s)[:, None]


class _CurrentDigitiser(Digitiser):
    def __init__(self, name, source, relays=None):
        super().__init__(name)
        self._source, self._relays = source, relays

    def _peaks_a(self, times_s):
        """The true peak current at each time, and how long the source had then been on."""
        peaks_a, elapsed_s = np.zeros((2, len(times_s)))
        for change in self._source.changes[-20:]:
            later = times_s >= change.time_s
            peaks_a[later] = change.detail.current_a if change.detail else 0.0
            elapsed_s[later] = times_s[later] - change.time_s
        return peaks_a * self._source.gain * (not self._source.cable_broken), elapsed_s


class Fluxgates(_CurrentDigitiser):
    """Two three-axis fluxgates in nT, and a shunt in A."""

    stream = StreamFormat.uniform(rate_hz=1000.0, channel_count=7)
    CHANNELS = ("bx", "by", "bz", "reference_x", "reference_y", "reference_z", "current_1")

    def _signals(self, times_s):
        peaks_a, elapsed_s = self._peaks_a(times_s)
        polarity = self._relays.polarity
        current_a = abs(polarity) * peaks_a * np.sin(2 * np.pi * FREQUENCY_HZ * elapsed_s)
        earth_nt = np.array([20e3, 0, 44e3, 20e3, 0, 44e3, 0])
        return earth_nt + np.outer(current_a, [2 * polarity, 10 * polarity, polarity, 0, 0, 0, 1])


class TemReceiver(_CurrentDigitiser):
    """A coil in V, and the loop's current in A."""

    stream = StreamFormat.uniform(rate_hz=5000.0, channel_count=2)

    def _signals(self, times_s):
        peaks_a, elapsed_s = self._peaks_a(times_s)
        pulse_s = 0.25 / FREQUENCY_HZ
        count, phase_s = np.divmod(elapsed_s, 2 * pulse_s)
        peaks_a *= (-1) ** count
        current = np.interp(phase_s, [0, RAMP_S, pulse_s, pulse_s + RAMP_S], [0, 1, 1, 0])
        decay = np.where(phase_s > pulse_s, np.exp((pulse_s - phase_s) / 3e-3), 0)
        return np.column_stack([peaks_a * decay, peaks_a * current])


class Sensor(Instrument):
    driver = "outside-sensor"

    def __init__(self, name):
        super().__init__(name)
        self.measurement = Measurement("position", {"latitude_deg": 50.0, "longitude_deg": 7.0})

    def answer(self, by, call, arguments, has_left):
        if call == "read":  # faulty answers keep the same pace
            time.sleep(0.1)
        return super().answer(by, call, arguments, has_left)

    def _read(self, by):
        return self.measurement
