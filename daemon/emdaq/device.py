"""A blocking driver, made awaitable by a thread of its own."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from typing import Any, Generic, TypeVar

from emdaq_drivers.roles import DeviceError, Driver, Identity, SourceTripped

Role = TypeVar("Role", bound=Driver, covariant=True)
Answer = TypeVar("Answer")


class Device(Generic[Role]):
    """Calls run in the order they were made, so an `off` always lands after an earlier `energise`."""

    def __init__(self, name: str, driver_name: str, driver: Role) -> None:
        self.name = name
        self.driver_name = driver_name
        self.driver = driver
        self.identity: Identity | None = None
        self._thread = ThreadPoolExecutor(1, f"device-{name}")

    async def call(self, action: Callable[[Role], Answer]) -> Answer:
        """Connects first if need be. A DeviceError comes out with the device's name in front."""
        return await asyncio.wrap_future(self._thread.submit(self._call, action))

    async def open(self) -> Identity:
        await self.call(_nothing)
        assert self.identity is not None
        return self.identity

    async def close(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._close))

    def describe(self) -> dict[str, Any]:
        return {
            "driver": self.driver_name,
            "identity": self.identity and asdict(self.identity),
            "config": self.driver.config.model_dump(mode="json"),
        }

    def _call(self, action: Callable[[Role], Answer]) -> Answer:
        try:
            self.identity = self.identity or self._open()
            return action(self.driver)
        except DeviceError as error:
            kind = SourceTripped if isinstance(error, SourceTripped) else DeviceError
            raise kind(f"{self.name}: {error}") from error

    def _open(self) -> Identity:
        """A driver that forgets to say who it is must still be able to switch off."""
        identity = self.driver.open()
        return identity if isinstance(identity, Identity) else Identity("unknown", self.driver_name)

    def _close(self) -> None:
        self.identity = None
        self.driver.close()


def _nothing(driver: Driver) -> None:
    pass
