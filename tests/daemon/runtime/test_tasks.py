import asyncio

from emdaq.runtime.tasks import Backoff


async def test_a_back_off_doubles_to_its_limit_until_a_try_succeeds(monkeypatch):
    waits_s = []

    async def note(delay_s):
        waits_s.append(delay_s)

    monkeypatch.setattr(asyncio, "sleep", note)
    retry = Backoff(1e-9, 4e-9)  # so each try is slow beside it
    for _ in range(4):
        await retry.wait()
    retry.succeeded()
    await retry.wait()
    assert waits_s == [1e-9, 2e-9, 4e-9, 4e-9, 1e-9]
