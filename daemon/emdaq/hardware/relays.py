"""A system's switch boxes, and what is known of their relays."""

import asyncio
from collections.abc import Callable, Mapping

from emdaq.hardware.device import Connection, Device
from emdaq_drivers.roles import DeviceError, Switch


class Relays:
    """Moves the relays of several boxes together, and only while the source reads back as off."""

    def __init__(self, switches: Mapping[str, Device[Switch]], energised: Callable[[], bool]) -> None:
        """`energised` is asked on the box's own thread, just before its relays move."""
        self._switches = switches
        self._energised = energised
        self._closed: dict[str, frozenset[int]] = {}  # a box that is absent is in an unknown state
        self._moves = dict.fromkeys(switches, 0)
        self._opening: asyncio.Task[None] | None = None

    @property
    def all_open(self) -> bool:
        return self._all_known and not any(self._closed.values())

    @property
    def connected(self) -> bool:
        return self._all_known and any(self._closed.values())

    async def set(self, wanted: Mapping[str, frozenset[int]], require_permission: Callable[[], None]) -> None:
        if self._opening:
            await asyncio.wait([self._opening])
        require_permission()
        await self._move(
            {name: relays for name, relays in wanted.items() if self._closed.get(name) != relays}
        )

    async def open_all(self) -> None:
        """Callers share one attempt, which goes on even if they are cancelled."""
        if self._opening is None or self._opening.done():
            self._closed.clear()
            self._opening = asyncio.create_task(self._move(dict.fromkeys(self._switches, frozenset())))
            self._opening.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.shield(self._opening)

    @property
    def _all_known(self) -> bool:
        return len(self._closed) == len(self._switches)

    async def _move(self, wanted: Mapping[str, frozenset[int]]) -> None:
        # An electrode's relays share a box, which breaks before it makes, so boxes can move together.
        moves = [self._move_box(name, relays) for name, relays in wanted.items()]
        for outcome in await asyncio.gather(*moves, return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome

    async def _move_box(self, name: str, relays: frozenset[int]) -> None:
        def move(connection: Connection[Switch]) -> None:
            try:
                switch = connection.open()
                if self._energised():
                    raise DeviceError("its relays were left as they are, as the source may be on")
                switch.set_closed(relays)
            except BaseException:
                connection.close()
                raise

        box = self._switches[name]
        self._closed.pop(name, None)
        self._moves[name] = number = self._moves[name] + 1
        await box.wait(box.submit(move, switches=True))
        if box.may_still_switch:
            raise DeviceError(f"{name}: an earlier call to move its relays has not returned; restart emdaq")
        if number == self._moves[name]:
            self._closed[name] = relays
