"""Calls that only the worker unpacks.

The scheduler unpickles each task on its event loop. An open call would make it stand still while it
imports the numerical libraries, and for every large argument. So this module imports none of them.
"""

import asyncio
import io
import pickle
import threading
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
from distributed import Future

# Opening a call imports its modules. Threads that enter one package by different modules can find
# each other's half imported.
_OPENING = threading.Lock()


class _Sealer(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self.futures: list[Future[Any]] = []

    def persistent_id(self, value: object) -> int | None:
        if type(value) is not Future:
            return None
        self.futures.append(value)
        return len(self.futures) - 1


class _Opener(pickle.Unpickler):
    def __init__(self, call: bytes, results: Sequence[object]) -> None:
        super().__init__(io.BytesIO(call))
        self._results = results

    def persistent_load(self, place: int) -> object:
        return self._results[place]


def seal(function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
    """The arguments of `run`: the call as bytes, and then its futures, which Dask must see."""
    stream = io.BytesIO()
    sealer = _Sealer(stream)
    sealer.dump((function, arguments))
    return [stream.getvalue(), *sealer.futures]


def run(call: bytes, *results: object) -> Any:
    with _OPENING:
        function, arguments = _Opener(call, results).load()
    return function(*arguments)


async def run_aside(call: bytes) -> Any:
    """For `Client.run`, which uses the worker's event loop. A slow call must not hold that up.

    The call is opened in the loop all the same, since Dask unpickles data there without our lock.
    """
    with _OPENING:
        function, arguments = _Opener(call, ()).load()
    return await asyncio.to_thread(function, *arguments)
