"""Function calls that stay pickled until they reach a worker.

The scheduler unpickles each task on its event loop. For an ordinary task it would block while it
imports the numerical libraries and loads large arguments. Here it sees only bytes and this module,
which imports nothing numerical.
"""

import asyncio
import io
import pickle
import threading
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
from distributed import Future

# Unpickling imports modules. Two threads that import different modules of one package at the
# same time can see them half initialized.
_UNPICKLING = threading.Lock()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self.futures: list[Future[Any]] = []

    def persistent_id(self, value: object) -> int | None:
        if type(value) is not Future:
            return None
        self.futures.append(value)
        return len(self.futures) - 1


class _Unpickler(pickle.Unpickler):
    def __init__(self, call: bytes, results: Sequence[object]) -> None:
        super().__init__(io.BytesIO(call))
        self._results = results

    def persistent_load(self, index: int) -> object:
        return self._results[index]


def dumps(function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
    """Pickle a call as the arguments of `run`: the bytes, then the futures that it depends on."""
    stream = io.BytesIO()
    pickler = _Pickler(stream)
    pickler.dump((function, arguments))
    return [stream.getvalue(), *pickler.futures]


def run(call: bytes, *results: object) -> Any:
    with _UNPICKLING:
        function, arguments = _Unpickler(call, results).load()
    return function(*arguments)


async def run_in_thread(call: bytes) -> Any:
    """Like `run`, for `Client.run`: a slow call must not block the worker's event loop.

    It is still unpickled on the loop, because Dask unpickles data there without taking our lock.
    """
    with _UNPICKLING:
        function, arguments = _Unpickler(call, ()).load()
    return await asyncio.to_thread(function, *arguments)
