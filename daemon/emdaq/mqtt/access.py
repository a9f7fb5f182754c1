"""Passwords and certificates for a broker. Only their places are kept, so nothing can log a secret."""

import os
import ssl
from dataclasses import dataclass, fields
from pathlib import Path

import aiomqtt

from emdaq.formats.text import read_lines
from emdaq_dsp.errors import InputError

ENVIRONMENT_PREFIX = "EMDAQ_MQTT_"

MAX_PASSWORD_FILE_BYTES = 1_000_000


class AccessError(InputError, aiomqtt.MqttError):
    """A password or certificate is missing or wrong."""


@dataclass(frozen=True)
class Access:
    """Where a broker's password and certificates are found.

    What is None here is looked for in the environment, as EMDAQ_MQTT_USERNAME and so on.
    """

    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    def login(self) -> tuple[str | None, str | None]:
        """The user name and the password."""
        given = self._with_environment()
        password = None if self.password_file else _from_environment("password")
        if password is None and given.password_file:
            password = _read_password(Path(given.password_file))
        if password and not given.username:
            raise AccessError(f"there is a password for the broker but no user; set {places('username')}")
        return given.username, password

    def tls_context(self) -> ssl.SSLContext:
        given = self._with_environment()
        try:
            context = ssl.create_default_context(cafile=given.ca_file)
        except OSError as error:
            raise AccessError(
                f"{given.ca_file}: cannot be read as a PEM certificate ({error.strerror}); "
                f"check {places('ca_file')}"
            ) from None
        if given.key_file and not given.cert_file:
            raise AccessError(f"{given.key_file}: a key needs its certificate; set {places('cert_file')}")
        if given.cert_file:
            try:  # the empty pass phrase keeps OpenSSL from asking for one on the terminal
                context.load_cert_chain(given.cert_file, given.key_file, password="")
            except OSError as error:
                raise AccessError(
                    f"{given.cert_file} and {given.key_file or 'the key in it'}: not a PEM certificate "
                    f"with its own unencrypted key ({error.strerror}); check {places('key_file')}"
                ) from None
        return context

    def _with_environment(self) -> "Access":
        return Access(*(getattr(self, key.name) or _from_environment(key.name) for key in fields(self)))


def places(key: str) -> str:
    return f"{ENVIRONMENT_PREFIX}{key.upper()} (mqtt.{key} in a station file)"


def _from_environment(key: str) -> str | None:
    return os.environ.get(ENVIRONMENT_PREFIX + key.upper()) or None


def _read_password(path: Path) -> str:
    try:
        lines = [line for line in read_lines(path, MAX_PASSWORD_FILE_BYTES) if line.strip()]
    except InputError as error:
        raise AccessError(str(error)) from None
    if len(lines) != 1:
        raise AccessError(f"{path}: must hold the password alone, on one line")
    return lines[0]
