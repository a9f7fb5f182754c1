"""Small survey systems on the outside drivers, and what a crew does with them."""

import json

from mcap.exceptions import EndOfFile
from mcap.records import Channel, Message
from mcap.stream_reader import StreamReader

from tests.safety import instruments
from tests.safety.instruments import A_RELAYS, B_RELAYS, FREQUENCY_HZ, RAMP_S
from tests.waiting import wait_until

SHORT_S = 0.4
LONG_S = 600.0
"""A step that no test outlasts."""
CURRENT_A = 0.2
LIMITS = {"max_current_a": 0.3, "max_voltage_v": 100.0}


class System:
    """Joins a station that has not started yet. `table` is its part of the station file."""

    source = relays = sensor = None

    def __init__(self, station, name, digitiser, table):
        self.name, self.digitiser = name, digitiser
        self._station = station
        self.table = station.table["systems"][name] = {"digitiser": station.add(digitiser), **table}
        station.systems[name] = self

    def add_sensor(self):
        self.sensor = instruments.Sensor(f"{self.name}-gnss")
        self.table["sensors"] = [self._station.add(self.sensor)]
        return self.sensor

    @property
    def state(self):
        """The newest from the present daemon, or {}."""
        return self._station.client.state(self.name)

    @property
    def warnings(self):
        return " ".join(self.state.get("warnings", []))

    def results(self, since_s=0.0):
        return self._station.client.on(f"{self.name}/results/", since_s)

    def states(self, since_s=0.0):
        return self._station.client.on(f"{self.name}/state", since_s)

    def send(self, verb, **fields):
        return self._station.client.send(self.name, verb, **fields)

    def ask(self, verb, **fields):
        """Returns the reply."""
        return self._station.client.reply(self.send(verb, **fields))

    def do(self, *verbs):
        for verb in verbs:
            reply = self.ask(verb)
            assert reply["ok"], (verb, reply)

    def wait_for(self, *states, timeout_s=30, **fields):
        """Returns the state, once it is one of these and has these fields."""

        def reached():
            state = self.state
            return state.get("state") in states and fields.items() <= state.items() and state

        return wait_until(reached, timeout_s)

    def record_for(self, duration_s):
        """Wait until the daemon has read this much more. Unlike a sleep, it shows that the daemon works."""
        wanted_s = self.digitiser.delivered_s + duration_s
        wait_until(lambda: self.digitiser.delivered_s >= wanted_s)

    def events(self, kind):
        """The data of the recorded events, read by the mcap package. The run must have ended."""
        events, topics = [], {}
        for path in sorted(self._station.data_dir.glob(f"*-{self.name}*/raw-*.mcap")):
            with path.open("rb") as file:
                try:
                    for record in StreamReader(file).records:
                        if isinstance(record, Channel):
                            topics[record.id] = record.topic
                        elif isinstance(record, Message) and topics[record.channel_id] == "events":
                            events.append(json.loads(record.data))
                except EndOfFile:  # the daemon was killed
                    pass
        return [event["data"] for event in events if event["kind"] == kind]


class Lockin(System):
    """Has no source, and starts by itself."""

    def __init__(self, station, name="hum", *, autostart=True):
        settings = {"frequencies_hz": [50.0], "output_rate_hz": 4.0, "channels": {"coil": {"index": 0}}}
        table = {"autostart": autostart, "settings": {"method": "lockin", **settings}}
        super().__init__(station, name, instruments.Digitiser(f"{name}-input"), table)


class _Transmitting(System):
    def __init__(self, station, name, digitiser, table, autostart):
        table |= {"source": station.add(self.source), "limits": dict(LIMITS), "autostart": autostart}
        super().__init__(station, name, digitiser, table)
        if autostart:
            station.table["unattended"] = True

    def wait_for_current(self):
        """Returns once the daemon has begun to measure with the source on."""

        def measuring():
            pulses, calls = self.source.pulses, self.digitiser.calls[-50:]
            asked = any(call.what == "now" and call.time_s > pulses[-1].time_s for call in calls if pulses)
            return asked and self.source.on and self.state.get("energised")

        wait_until(measuring)

    def wait_until_off(self):
        wait_until(lambda: not self.source.on)


class Mmr(_Transmitting):
    """Prompts for each sensor depth, and takes three readings of two steps there."""

    def __init__(self, station, name="mmr", *, step_s=SHORT_S, depths=50, has_timer=True, autostart=False):
        self.source = instruments.Source(f"{name}-source", has_timer=has_timer)
        self.relays = instruments.Relays(f"{name}-relays", self.source)
        digitiser = instruments.Fluxgates(f"{name}-fluxgates", self.source, self.relays)
        box = {"switch": station.add(self.relays), "a_relays": A_RELAYS, "b_relays": B_RELAYS}
        table = {
            "wiring": [{"first_electrode": 1, **box}],
            "settings": {
                "method": "mmr",
                "frequency_hz": FREQUENCY_HZ,
                "railway_hz": 0,
                "geometry": {"borehole_separation_m": 5.0},
                "channels": {channel: {"index": n} for n, channel in enumerate(digitiser.CHANNELS)},
            },
            "procedure": {
                "current_a": CURRENT_A,
                "signal_s": step_s,
                "layout": "vertical_dipole",
                "dipole_length_m": 1.0,
                "sensor_depths_m": {"first": 1.0, "step": 0.1, "count": depths},
                "strings": [{"first_electrode": 1, "depths_m": [1.0, 2.0, 3.0, 4.0]}],
            },
        }
        super().__init__(station, name, digitiser, table, autostart)

    def run_to_prompt(self):
        if not self.table["autostart"]:
            self.do("arm", "start")
        self.wait_for("paused", energised=False)

    def run_to_current(self):
        self.run_to_prompt()
        self.do("continue")
        self.wait_for_current()


class Tem(_Transmitting):
    """Has no relays and never prompts, so with `autostart` it energises with nobody there."""

    def __init__(self, station, name="tem", *, step_s=SHORT_S, has_timer=True, autostart=False):
        self.source = instruments.Source(f"{name}-source", has_timer=has_timer)
        segment = {
            "name": "only",
            "current_a": CURRENT_A,
            "base_frequency_hz": FREQUENCY_HZ,
            "ramp_off_s": RAMP_S,
            "gates": {"first_s": 1e-3, "last_s": 8e-3, "count": 4},
            "stacks": round(2 * FREQUENCY_HZ * step_s),
            "noise_stacks": 0,
        }
        settings = {
            "method": "tem",
            "transmitter": {"loop_side_m": 50.0},
            "receiver": {"area_m2": 100.0},
            "channels": {"z": {"index": 0}, "current": {"index": 1}},
            "segments": [segment],
        }
        table = {"settings": settings, "procedure": {"continuous": True}}
        super().__init__(
            station, name, instruments.TemReceiver(f"{name}-coil", self.source), table, autostart
        )

    def run_to_current(self):
        if not self.table["autostart"]:
            self.do("arm", "start")
        self.wait_for_current()
