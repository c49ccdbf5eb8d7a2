"""Running coroutines side by side."""

import asyncio
from collections.abc import Coroutine
from typing import Any


async def first_of(*jobs: Coroutine[Any, Any, Any]) -> Any:
    """The result, or error, of the job that ends first. The others have ended when it returns."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        return next(task for task in tasks if task in done).result()
    finally:
        # More than once if need be: Python 3.11's `wait_for` can swallow a cancellation.
        while any([task.cancel() for task in tasks]):
            await asyncio.wait(tasks, timeout=1)
        for task in tasks:
            if not task.cancelled():
                task.exception()  # Marks it as seen.
