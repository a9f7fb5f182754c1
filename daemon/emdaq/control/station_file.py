"""Loads a station file into checked parts. It touches no hardware."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from emdaq.acquisition.live_inversion import LiveInverter
from emdaq.console.settings import ConsoleTable
from emdaq.control.station_tables import MqttTable, StationTable, SystemTable
from emdaq.formats.toml import INVERSION, Table, overlaid, read_toml, validated
from emdaq.hardware.clock_digitiser import ClockDigitiser
from emdaq.hardware.device import Device
from emdaq.hardware.driver_contract import safe_text
from emdaq.hardware.limits import Limits
from emdaq.hardware.wiring import Wiring
from emdaq.survey.method import Method
from emdaq.survey.plan import Procedure, SystemPlan
from emdaq.survey.registry import inversion_settings, method_of
from emdaq_drivers.registry import driver_names, load_driver
from emdaq_drivers.roles import Digitiser, Driver, Sensor, Source, Switch
from emdaq_dsp.errors import InputError
from emdaq_dsp.inversion.settings import InversionSettings
from emdaq_dsp.settings import Settings, named_channels, suggestion


@dataclass(frozen=True)
class SystemParts:
    """One system's method, procedure and devices, checked and ready to run."""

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
    """All that a station file describes."""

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
        if not (changes := method.extras.chosen_at_start(own, preset.get("settings", {}))):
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
        inversion_settings(table.inversion, self._path, INVERSION)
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
        digitiser = self._digitiser(name, table)
        source = None if table.source is None else self._claim(name, "source", table.source, Source)
        switches = {box.switch: self._claim(name, "wiring", box.switch, Switch) for box in table.wiring}
        try:
            wiring = Wiring(table.wiring, {box: device.driver.relays for box, device in switches.items()})
        except InputError as error:
            raise self._error(f"systems.{name}.wiring", error) from None
        sensors = [self._claim(name, "sensors", sensor, Sensor) for sensor in dict.fromkeys(table.sensors)]
        method, settings, procedure, inversion = self._settings(name, table)
        if table.digitiser is None and named_channels(settings):
            raise self._error(f"systems.{name}.digitiser", "missing; its settings name channels, so add it")
        limits = self._limits(name, table, source)
        shapes = source.driver.limits.shapes if source else ()
        source_class = type(source.driver if source else None)
        plan = SystemPlan(
            self._path, name, settings, procedure, limits, shapes, source_class, wiring, self._data_dir
        )
        live = inversion if inversion.live and method.extras.inversion else None
        parts = SystemParts(
            plan,
            method,
            self._procedure(method, plan),
            digitiser,
            source,
            switches,
            sensors,
            table.autostart,
            live,
        )
        return replace(parts, presets=dict(_with_presets(parts)))

    def _procedure(self, method: Method, plan: SystemPlan) -> Procedure:
        try:
            return method.procedure(plan)
        except InputError:
            raise
        except Exception as error:  # anyone's method may have raised it
            cause = (
                f"method '{method.name}' raised {type(error).__name__}: {safe_text(error)}; tell its author"
            )
            raise self._error(f"systems.{plan.name}.procedure", cause) from None

    def _digitiser(self, name: str, table: SystemTable) -> Device[Digitiser]:
        if table.digitiser is not None:
            return self._claim(name, "digitiser", table.digitiser, Digitiser)
        if not (table.source or table.sensors):
            raise self._error(
                f"systems.{name}.digitiser", "missing; a system needs a digitiser, a source or sensors"
            )
        return Device("station clock", "clock", ClockDigitiser(Settings()))

    def _settings(self, name: str, system: SystemTable) -> tuple[Method, Settings, Table, InversionSettings]:
        """The method; its settings and procedure, laid over the preset's; and its inversion."""
        given = system.settings
        if isinstance(given, str):
            source, at = self._path.parent / given, ""
            table = read_toml(source)
        else:
            source, at, table = self._path, f"systems.{name}.settings", dict(given)
        merged = overlaid({INVERSION: self._table.inversion}, {INVERSION: table.pop(INVERSION, {})})
        inversion = inversion_settings(merged[INVERSION], source, f"{at}.{INVERSION}")
        method = method_of(table, source, at)
        try:
            preset = method.preset(system.preset) if system.preset else {}
        except InputError as error:
            raise self._error(f"systems.{name}.preset", error) from None
        table = method.extras.inline_files(
            table, source.parent
        )  # so that what a file says counts over the preset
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
