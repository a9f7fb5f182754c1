"""The console's web server, and who may talk to it."""

import asyncio
import contextlib
import ipaddress
import logging
import socket
from collections.abc import AsyncIterator
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from emdaq.console.assets import METHOD_LIST, STATIC, method_list, plotly_script, view_scripts
from emdaq.console.feed import Feed
from emdaq.console.page import Page
from emdaq.console.settings import ConsoleTable
from emdaq.mqtt.address import BrokerAddress
from emdaq.protocol.views import Views
from emdaq.runtime.tasks import first_to_end
from emdaq_dsp.errors import InputError

log = logging.getLogger(__name__)

SPARE_PORTS = 20
MAX_MESSAGE_BYTES = 65_536
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}  # Windows's own may be wrong
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


async def serve_console(
    broker: BrokerAddress,
    station: str | None,
    views: Views,
    where: ConsoleTable,
    token: str,
    stop: asyncio.Event,
    shown_token: str | None = None,
) -> None:
    """`shown_token` stands for the token in a log that others can read."""
    feed = Feed(broker, station, views)
    async with listening(feed, where, token) as address:
        log.info("console: %s", address.replace(token, shown_token or token))
        await first_to_end(feed.stay_connected(), stop.wait())


@contextlib.asynccontextmanager
async def listening(feed: Feed, where: ConsoleTable, token: str) -> AsyncIterator[str]:
    """Gives the address that has control."""
    tasks: set[asyncio.Task[None]] = set()
    runner = web.AppRunner(_application(feed, where, token, tasks), access_log=None, shutdown_timeout=0.2)
    await runner.setup()
    try:
        with _listener(where) as listener:
            await web.SockSite(runner, listener).start()
            host = socket.gethostname() if where.host in ("0.0.0.0", "::") else where.host
            host = f"[{host}]" if ":" in host else host
            try:
                yield f"http://{host}:{listener.getsockname()[1]}/#token={token}"
            finally:
                await runner.cleanup()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _listener(where: ConsoleTable) -> socket.socket:
    """Spare ports are tried in order, so that a restart finds the one that open pages know."""
    family = socket.AF_INET6 if ":" in where.host else socket.AF_INET
    for port in (*range(where.port, min(where.port + SPARE_PORTS, 65536)), 0):
        try:
            listener = socket.create_server((where.host, port), family=family)
        except (OSError, TypeError) as error:
            cause = getattr(error, "strerror", None) or error
            continue
        if port != where.port:
            log.warning("port %d is taken, so the console uses %d", where.port, listener.getsockname()[1])
        return listener
    raise InputError(
        f"the console cannot listen on '{where.host}' ({cause}); give one of this computer's addresses"
    )


def _is_own_name(host_header: str, where: ConsoleTable) -> bool:
    """Another site can point its own name at this computer, but cannot be known by a number."""
    try:
        name = urlsplit(f"//{host_header}").hostname or ""
        own = socket.gethostname().lower()
        return name in ("localhost", where.host.lower(), own, f"{own}.local") or bool(
            ipaddress.ip_address(name)
        )
    except ValueError:
        return False


def _application(
    feed: Feed, where: ConsoleTable, token: str, tasks: set[asyncio.Task[None]]
) -> web.Application:
    files = {file.name: file for file in (*STATIC.iterdir(), plotly_script()) if file.suffix in _TYPES}
    files |= view_scripts(feed.views)
    sockets: set[web.WebSocketResponse] = set()

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not _is_own_name(request.headers.get("Host", ""), where):
            raise web.HTTPForbidden(text="Open the console by this computer's own name or IP address.")
        if request.headers.get("Origin") not in (None, f"http://{request.host}"):
            raise web.HTTPForbidden(text="Other sites may not use the console.")
        return await handler(request)

    async def send_file(request: web.Request) -> web.StreamResponse:
        if request.match_info["name"] == METHOD_LIST:
            return web.Response(text=method_list(feed.views), content_type=_TYPES[".js"], headers=_HEADERS)
        if (file := files.get(request.match_info["name"] or "index.html")) is None:
            raise web.HTTPNotFound
        kind = f"{_TYPES[file.suffix]}; charset=utf-8"
        return web.FileResponse(file, headers={**_HEADERS, "Content-Type": kind})

    async def serve_page(request: web.Request) -> web.StreamResponse:
        opened = web.WebSocketResponse(timeout=0.2, heartbeat=20, max_msg_size=MAX_MESSAGE_BYTES)
        await opened.prepare(request)
        sockets.add(opened)
        try:
            await Page(opened, feed, token, tasks).serve_page()
        finally:
            sockets.discard(opened)
        return opened

    async def hang_up(_: web.Application) -> None:
        await asyncio.gather(*(opened.close() for opened in sockets))

    application = web.Application(middlewares=[guard])
    application.add_routes([web.get("/live", serve_page), web.get("/{name:[^/]*}", send_file)])
    application.on_shutdown.append(hang_up)
    return application
