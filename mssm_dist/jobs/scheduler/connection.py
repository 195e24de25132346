"""Reaching a scheduler that someone else has started, with a clear error where that fails."""

import json
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distributed import Client, Security

from mssm_dist.errors import InputError
from mssm_dist.jobs.scheduler.plugin import HANDLER, JobsPlugin

_SECONDS_TO_CONNECT = 5
_SECONDS_TO_ANSWER = 60
_EXAMPLE = "such as tcp://127.0.0.1:8786"
_CERTIFICATES = (
    "A cluster with TLS needs a tls:// address, and a client certificate of its own authority in "
    "Dask's configuration (distributed.comm.tls)."
)


@contextmanager
def connect(address: str, security: Security | None = None) -> Iterator[Client]:
    """Connect to a scheduler for the block. Without `security`, Dask's TLS settings apply."""
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"Expected a scheduler's address, {_EXAMPLE}, not {address!r}.")
    if address.startswith(("http://", "https://")):
        raise InputError(f"{address} is a web address. Give the scheduler's own, {_EXAMPLE}.")
    try:
        client = Client(
            address.strip(), security=security, timeout=_SECONDS_TO_CONNECT, set_as_default=False
        )
    except (OSError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(_explained(address, error)) from error
    with client:
        yield client


def address_of(client: Client) -> str:
    if client.status != "running" or client.asynchronous or client.scheduler is None:
        raise InputError("This Client is closed or asynchronous. Give the scheduler's address.")
    return str(client.scheduler.address)


def _explained(address: str, error: Exception) -> str:
    cause = error.__cause__ or error
    if isinstance(cause, ssl.SSLError | FileNotFoundError | TypeError | RuntimeError):
        return f"Cannot connect to the scheduler at {address}: {cause}. {_CERTIFICATES}"
    if isinstance(error, ValueError | OverflowError):
        return f"{address!r} is not a scheduler's address, {_EXAMPLE}: {error}."
    return (
        f"No scheduler answers at {address}. Check the address, and that `dask scheduler` runs "
        f"there. {_CERTIFICATES}"
    )


class JobService:
    """Sends requests to the jobs plugin of a client's scheduler, and installs it if need be."""

    def __init__(self, client: Client) -> None:
        self._client, self._address = client, address_of(client)
        try:
            with self._while_reachable():
                client.register_plugin(JobsPlugin())
        except ImportError as error:
            raise InputError(
                f"The scheduler at {self._address} cannot load mssm-dist ({error}). "
                "Install this version where the scheduler and the workers run."
            ) from error

    def request(self, action: str, **details: Any) -> Any:
        with self._while_reachable():
            if self._client.scheduler is None:
                raise ConnectionError
            text = self._client.sync(
                getattr(self._client.scheduler, HANDLER),
                request=json.dumps({"action": action, **details}),
                callback_timeout=_SECONDS_TO_ANSWER,
            )
        reply = json.loads(text)
        if "refusal" in reply:
            raise InputError(reply["refusal"])
        return reply["answer"]

    @contextmanager
    def _while_reachable(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and self._client.status == "running":
                raise
            raise InputError(
                f"The scheduler at {self._address} no longer answers. If it has stopped, "
                "so have its jobs: submit them again to fit the channels that are left."
            ) from error
