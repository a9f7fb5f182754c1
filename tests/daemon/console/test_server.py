"""Who may do what, and the console's life beside a daemon."""

import asyncio
import re
import socket

import aiohttp
import psutil
import pytest

from emdaq.console.feed import Feed
from emdaq.console.server import listening
from emdaq.console.settings import ConsoleTable
from emdaq.mqtt.address import BrokerAddress
from emdaq.mqtt.embedded import free_port
from emdaq.survey.registry import all_views
from tests.daemon.console.serving import TOKEN, console
from tests.ports import spare_port
from tests.programs import EMDAQ, background
from tests.rig import Rig
from tests.waiting import eventually


@pytest.fixture
def rig(bench, tmp_path):
    rig = Rig(bench, tmp_path, ["mmr"], speed=20)
    rig.change(procedure={"sensor_depths_m": [11.2], "max_offset_m": 0.4, "signal_s": 2.0})
    return rig


@pytest.fixture
async def session():
    async with aiohttp.ClientSession() as session:
        yield session


async def ask_until(live, condition, token=TOKEN):
    async with asyncio.timeout(60):
        while True:
            await live.send_json({"kind": "ask", "token": token, "system": "mmr"})
            if condition(update := await live.receive_json()):
                return update


async def order(live, command, token):
    await live.send_json({"kind": "order", "id": 1, "token": token, "system": "mmr", "command": command})
    return (await live.receive_json())["errors"]


def live_address(address):
    return address.partition("#")[0] + "live"


async def test_control_needs_the_token_and_the_consoles_own_host_and_origin(rig, session):
    async with rig.running(), console(rig) as address:
        for headers in ({"Origin": "http://other.invalid"}, {"Origin": "null"}, {"Host": "other.invalid"}):
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await session.ws_connect(live_address(address), headers=headers)
        async with session.ws_connect(live_address(address)) as live:
            assert not (await ask_until(live, lambda update: update["states"], token="süd"))["in_control"]
            assert "view-only" in (await order(live, "arm", "süd"))[0]
            assert rig.state.state == "idle"
            assert await order(live, "arm", TOKEN) == []
            await rig.reaches("armed")


async def test_neither_a_viewer_nor_a_frozen_page_keeps_a_run_going(rig, session):
    rig.table["lease_s"], rig.world.speed = 2, 0.2
    async with (
        rig.running(),
        console(rig) as address,
        session.ws_connect(live_address(address)) as frozen,
        session.ws_connect(live_address(address)) as viewer,
    ):
        await ask_until(frozen, lambda update: update["states"])
        await rig.do("arm", "start")
        await ask_until(viewer, lambda update: "lease" in (update["states"]["mmr"]["reason"] or ""), token="")
        assert not rig.scene.circuit.energised


async def test_a_console_that_starts_late_is_given_what_was_measured(rig, session):
    async with rig.running():
        await rig.survey()
        await eventually(lambda: len(rig.on("mmr.reading")) == 6)
        async with console(rig) as address, session.ws_connect(live_address(address)) as live:
            update = await ask_until(live, lambda update: update["measured"] and update["measured"]["caches"])
    assert list(update["measured"]["caches"]["mmr.reading"]["records"]) == [r["id"] for r in rig.stored()]


async def test_a_console_outlives_its_daemon_and_says_when_it_is_away(rig, session):
    async with console(rig) as address, session.ws_connect(live_address(address)) as live:
        for _ in range(2):
            async with rig.running():
                await ask_until(live, lambda update: update["states"] and not update["problem"])
                assert await order(live, "arm", TOKEN) == []
            await ask_until(live, lambda update: update["problem"])


async def test_a_taken_port_is_passed_over_and_a_stop_with_no_daemon_says_so(session):
    feed = Feed(BrokerAddress(port=spare_port()), None, all_views())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        async with listening(feed, ConsoleTable(port=port), TOKEN) as address:
            assert f":{port}/" not in address
            async with session.ws_connect(live_address(address)) as live:
                assert "use the hardware stop" in (await order(live, "estop", TOKEN))[0]


async def test_the_console_is_restarted_dies_with_the_daemon_and_keeps_its_address(rig, session):
    port = spare_port()
    rig.table["console"] = {"port": port}
    command, log = [*EMDAQ, "run", rig.write()], rig.folder / "daemon.log"

    async def address(count):
        def printed():
            return re.findall(r"console: (http\S+)\n", log.read_text())[count - 1 :]

        return (await eventually(printed, 60))[0]

    with background(command, log) as daemon:
        first = await address(1)
        (child,) = [
            c for c in psutil.Process(daemon.pid).children() if "emdaq.cli.console_process" in c.cmdline()
        ]
        child.kill()
        assert await address(2) == first
        daemon.kill()
        await eventually(lambda: free_port(port))
    with background(command, log):
        assert await address(3) == first
        async with session.ws_connect(live_address(first)) as live:
            token = first.rpartition("=")[2]
            assert (await ask_until(live, lambda update: not update["problem"], token))["in_control"]
