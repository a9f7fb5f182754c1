from urllib.parse import urlsplit

import pytest_asyncio
from playwright.async_api import async_playwright, expect

from tests.programs import system_program

PATIENCE_MS = 60_000
expect.set_options(timeout=PATIENCE_MS)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def chromium():
    program = system_program("chromium")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])
        yield browser
        await browser.close()


@pytest_asyncio.fixture(loop_scope="module")
async def page(chromium):
    """Fails the test if the page reports an error, or turns to a second host."""
    context = await chromium.new_context(viewport={"width": 1280, "height": 720})
    context.set_default_timeout(PATIENCE_MS)
    page = await context.new_page()
    errors, addresses = [], []
    page.server_has_left = False

    def hear(message):
        # The browser itself complains each time that the page tries a server that has gone.
        if message.type == "error" and not (
            page.server_has_left and "WebSocket connection to" in message.text
        ):
            errors.append(message.text)

    page.on("pageerror", lambda error: errors.append(error.stack))
    page.on("console", hear)
    page.on("request", lambda request: addresses.append(request.url))
    page.on("websocket", lambda socket: addresses.append(socket.url))
    yield page
    await context.close()
    assert errors == []
    assert len({urlsplit(url).netloc for url in addresses if not url.startswith(("data:", "blob:"))}) == 1
