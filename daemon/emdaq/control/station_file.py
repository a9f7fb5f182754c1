"""The station file: its keys, and the checked parts that it describes. Loading touches no hardware."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from emdaq.acquisition.live_inversion import LiveInverter
from emdaq.console.settings import ConsoleTable
from emdaq.formats.toml import INVERSION, Table, overlaid, read_toml, validated
from emdaq.hardware.device import Device
from emdaq.hardware.driver_contract import safe_text
from emdaq.hardware.limits import Limits
from emdaq.hardware.wiring import Wiring, WiringTable
from emdaq.mqtt.access import Access
from emdaq.mqtt.address import DEFAULT_PORT, BrokerAddress
from emdaq.protocol.messages import Name
from emdaq.service.first_off import DEFAULT_DATA_DIR
from emdaq.survey.method import Method, method_of
from emdaq.survey.plan import Procedure, SystemPlan
from emdaq_drivers.registry import driver_names, load_driver
from emdaq_drivers.roles import Digitiser, Driver, RelativePath, Sensor, Source, Switch
from emdaq_dsp.bounds import Entries, OpenTable, PathName, Port, Text
from emdaq_dsp.errors import InputError
from emdaq_dsp.inversion.data import METHODS
from emdaq_dsp.inversion.settings import InversionSettings
from emdaq_dsp.settings import Settings, suggestion

MIN_FREE_MB = 500


class MqttTable(Settings):
    broker: Text | None = None
    embedded_port: Port = DEFAULT_PORT
    username: Text | None = None
    password_file: RelativePath | None = None
    ca_file: RelativePath | None = None
    cert_file: RelativePath | None = None
    key_file: RelativePath | None = None

    @field_validator("broker")
    @classmethod
    def _well_formed(cls, url: str) -> str:
        return str(BrokerAddress.parse(url))

    @model_validator(mode="after")
    def _one_broker(self) -> Self:
        if {"broker", "embedded_port"} <= self.model_fields_set:
            raise ValueError("give broker or embedded_port, not both")
        if (self.username or self.password_file) and not self.broker:
            raise ValueError("the embedded broker checks no passwords; name another with the key broker")
        if (self.ca_file or self.cert_file or self.key_file) and not self.address.tls:
            raise ValueError('certificates need TLS; write broker = "mqtts://HOST:PORT"')
        return self

    @property
    def address(self) -> BrokerAddress:
        if not self.broker:
            return BrokerAddress(port=self.embedded_port)
        files = (self.password_file, self.ca_file, self.cert_file, self.key_file)
        access = Access(self.username, *(str(file) if file else None for file in files))
        return replace(BrokerAddress.parse(self.broker), access=access)


class SystemTable(Settings):
    settings: OpenTable | Text
    digitiser: Text
    source: Text | None = None
    sensors: Entries[list[Text]] = Field(default_factory=list)
    preset: Text | None = None
    limits: Limits | None = None
    wiring: Entries[list[WiringTable]] = Field(default_factory=list)
    procedure: OpenTable = Field(default_factory=dict)
    autostart: bool = False


class StationTable(Settings):
    station: Name
    data_dir: PathName = Path(DEFAULT_DATA_DIR)
    rotate_mb: float = Field(256, ge=0.1, le=1e9)
    min_free_mb: float = Field(MIN_FREE_MB, ge=1, le=1e12)
    unattended: bool = False
    lease_s: float = Field(30.0, ge=1, le=3600)
    mqtt: MqttTable = MqttTable()
    console: ConsoleTable = ConsoleTable()
    inversion: OpenTable = Field(default_factory=dict)
    devices: Entries[dict[Name, OpenTable]]
    systems: Entries[dict[Name, SystemTable]] = Field(min_length=1)


@dataclass(frozen=True)
class SystemParts:
    plan: SystemPlan
    method: Method
    procedure: Procedure
    digitiser: Device[Digitiser]
    source: Device[Source] | None
    switches: dict[str, Device[Switch]]
    sensors: list[Device[Sensor]]
    autostart: bool
    inversion: InversionSettings | None
    """None where no models are made live."""
    presets: dict[str, "SystemParts"] = field(default_factory=dict)
    """The same devices with other settings, which `start` can choose."""

    @property
    def devices(self) -> list[Device[Driver]]:
        """Its own, each once even if it plays several roles. Sensors belong to the station."""
        return list(dict.fromkeys(filter(None, (self.source, *self.switches.values(), self.digitiser))))


@dataclass(frozen=True)
class Station:
    name: str
    data_dir: Path
    rotate_bytes: int
    min_free_bytes: int
    unattended: bool
    lease_s: float
    mqtt: MqttTable
    console: ConsoleTable
    systems: dict[str, SystemParts]
    unused_devices: list[str]
    inverter: LiveInverter
    simulated: bool = False
    """Set by the demo, whose systems start whatever their permits say."""


def load_station(path: Path) -> Station:
    return _Loader(path).station()


def _with_presets(parts: SystemParts) -> Iterator[tuple[str, SystemParts]]:
    own, method = parts.plan.settings.model_dump(), parts.method
    for name, preset in method.presets.items():
        if not (changes := method.chosen_at_start(own, preset.get("settings", {}))):
            continue
        with contextlib.suppress(InputError):  # beyond this station's limits
            settings = validated(method.settings_model, own | changes, name)
            plan = replace(parts.plan, settings=settings)
            yield name, replace(parts, plan=plan, procedure=method.procedure(plan))


class _Loader:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._table = validated(StationTable, read_toml(path), path, folder=path.parent)
        self._data_dir = path.parent / self._table.data_dir.expanduser()
        self._devices = {name: self._device(name, table) for name, table in self._table.devices.items()}
        self._owners: dict[str, str] = {}

    def station(self) -> Station:
        table = self._table
        validated(InversionSettings, table.inversion, self._path, INVERSION)
        systems = {name: self._system(name, system) for name, system in table.systems.items()}
        unused = [name for name in self._devices if name not in self._owners]
        return Station(
            table.station,
            self._data_dir,
            round(table.rotate_mb * 1e6),
            round(table.min_free_mb * 1e6),
            table.unattended,
            table.lease_s,
            table.mqtt,
            table.console,
            systems,
            unused,
            LiveInverter(),
        )

    def _error(self, key: str, message: object) -> InputError:
        return InputError(f"{self._path}: {key}: {message}")

    def _device(self, name: str, table: Table) -> Device[Any]:
        config = dict(table)
        driver_name = config.pop("driver", None)
        try:
            if not isinstance(driver_name, str):
                raise InputError(f"missing; choose from: {', '.join(driver_names())}")
            driver = load_driver(driver_name)
        except InputError as error:
            raise self._error(f"devices.{name}.driver", error) from None
        checked = validated(driver.Config, config, self._path, f"devices.{name}", self._path.parent)
        try:
            built = driver(checked)
            _ = isinstance(built, Source) and built.limits.shapes, isinstance(built, Switch) and built.relays
        except Exception as error:
            cause = f"its driver, {driver_name}, raised {type(error).__name__}: {safe_text(error)}"
            raise self._error(f"devices.{name}", cause) from None
        return Device(name, driver_name, built)

    def _claim(self, system: str, key: str, name: str, role: Any) -> Device[Any]:
        key = f"systems.{system}.{key}"
        if name not in self._devices:
            raise self._error(key, f"there is no [devices.{name}]; {suggestion(name, self._devices)}")
        device = self._devices[name]
        if not isinstance(device.driver, role):
            raise self._error(key, f"'{name}' ({device.driver_name}) is not a {role.__name__.lower()}")
        if self._owners.setdefault(name, system) != system and role is not Sensor:
            raise self._error(key, f"'{name}' already belongs to system '{self._owners[name]}'")
        return device

    def _system(self, name: str, table: SystemTable) -> SystemParts:
        digitiser = self._claim(name, "digitiser", table.digitiser, Digitiser)
        source = None if table.source is None else self._claim(name, "source", table.source, Source)
        switches = {box.switch: self._claim(name, "wiring", box.switch, Switch) for box in table.wiring}
        try:
            wiring = Wiring(table.wiring, {box: device.driver.relays for box, device in switches.items()})
        except InputError as error:
            raise self._error(f"systems.{name}.wiring", error) from None
        sensors = [self._claim(name, "sensors", sensor, Sensor) for sensor in dict.fromkeys(table.sensors)]
        method, settings, procedure, inversion = self._settings(name, table)
        limits = self._limits(name, table, source)
        shapes = source.driver.limits.shapes if source else ()
        source_class = type(source.driver if source else None)
        plan = SystemPlan(
            self._path, name, settings, procedure, limits, shapes, source_class, wiring, self._data_dir
        )
        live = inversion if inversion.live and method.name in METHODS else None
        parts = SystemParts(
            plan, method, method.procedure(plan), digitiser, source, switches, sensors, table.autostart, live
        )
        return replace(parts, presets=dict(_with_presets(parts)))

    def _settings(self, name: str, system: SystemTable) -> tuple[Method, Settings, Table, InversionSettings]:
        """The method; its settings and procedure, laid over the preset's; and its inversion."""
        given = system.settings
        if isinstance(given, str):
            source, at = self._path.parent / given, ""
            table = read_toml(source)
        else:
            source, at, table = self._path, f"systems.{name}.settings", dict(given)
        merged = overlaid({INVERSION: self._table.inversion}, {INVERSION: table.pop(INVERSION, {})})
        inversion = validated(InversionSettings, merged[INVERSION], source, f"{at}.{INVERSION}")
        method = method_of(table, source, at)
        try:
            preset = method.preset(system.preset) if system.preset else {}
        except InputError as error:
            raise self._error(f"systems.{name}.preset", error) from None
        table = method.inline_files(table, source.parent)  # so that what a file says counts over the preset
        settings = method.settings(overlaid(preset.get("settings", {}), table), source, at)
        return method, settings, overlaid(preset.get("procedure", {}), system.procedure), inversion

    def _limits(self, name: str, table: SystemTable, source: Device[Source] | None) -> Limits | None:
        if source is None:
            if table.wiring:
                raise self._error(f"systems.{name}.source", "missing; relays move only once it reads as off")
            return None
        if table.limits is None:
            raise self._error(f"systems.{name}.limits", "missing; give max_current_a and max_voltage_v")
        if table.autostart and not self._table.unattended:
            cure = "it would energise with nobody asking; if that is meant, also set unattended = true"
            raise self._error(f"systems.{name}.autostart", cure)
        own = source.driver.limits
        if table.limits.max_voltage_v < own.max_voltage_v and not own.has_compliance:
            raise self._error(
                f"systems.{name}.limits.max_voltage_v",
                f"'{source.name}' can reach {own.max_voltage_v:g} V and emdaq cannot hold it lower; "
                "lower the limit on the hardware, then in the device's max_voltage_v",
            )
        return table.limits.within(own)
