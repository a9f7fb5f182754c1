"""A console in the test's loop, beside a rig."""

import asyncio
import contextlib

from emdaq.console.feed import Feed
from emdaq.console.server import listening
from emdaq.console.settings import ConsoleTable
from emdaq.mqtt.address import BrokerAddress
from emdaq.survey.registry import all_views
from tests.ports import spare_port

TOKEN = "secret"


@contextlib.asynccontextmanager
async def console(rig, port=None):
    feed = Feed(BrokerAddress(port=rig.table["mqtt"]["embedded_port"]), None, all_views())
    following = asyncio.create_task(feed.stay_connected())
    try:
        async with listening(feed, ConsoleTable(port=port or spare_port()), TOKEN) as address:
            yield address
    finally:
        following.cancel()
        await asyncio.wait([following])
