"""The keys of the station file."""

from dataclasses import replace
from pathlib import Path
from typing import Self

from pydantic import Field, field_validator, model_validator

from emdaq.console.settings import ConsoleTable
from emdaq.hardware.limits import Limits
from emdaq.hardware.wiring import WiringTable
from emdaq.mqtt.access import Access
from emdaq.mqtt.address import DEFAULT_PORT, BrokerAddress
from emdaq.protocol.messages import Name
from emdaq.recording.disk import DEFAULT_DATA_DIR
from emdaq_drivers.roles import PathName, RelativePath
from emdaq_dsp.bounds import Entries, OpenTable, Port, Text
from emdaq_dsp.settings import Settings

MIN_FREE_MB = 500


class MqttTable(Settings):
    """The broker, and how to log in to it."""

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
    """One system: a method, and devices in their roles."""

    settings: OpenTable | Text
    digitiser: Text | None = None
    source: Text | None = None
    sensors: Entries[list[Text]] = Field(default_factory=list)
    preset: Text | None = None
    limits: Limits | None = None
    wiring: Entries[list[WiringTable]] = Field(default_factory=list)
    procedure: OpenTable = Field(default_factory=dict)
    autostart: bool = False


class StationTable(Settings):
    """The top level of the file."""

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
