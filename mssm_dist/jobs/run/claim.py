"""A lock on an output, so that only one job writes to it: a lease with a heartbeat.

The lock is a `.claim` file beside the output. A job writes its own file and then lists them all. It
goes on only if it finds no other, so of two jobs at least one sees the other. The owner rewrites
its file every second. A claim expires when its process is gone, or when it has not changed for
`EXPIRY_SECONDS` by the reader's clock.
"""

import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pydantic

from mssm_dist.errors import InputError
from mssm_dist.jobs.cluster.interrupts import uninterrupted
from mssm_dist.store.claim_files import ClaimFiles

HEARTBEAT_SECONDS = 1.0
EXPIRY_SECONDS = 20.0
_POLL_SECONDS = 0.2


class Record(pydantic.BaseModel):
    """A claim file's content. `replaces` has the tokens of the claims that it found expired."""

    host: str
    machine: str
    pid: int = pydantic.Field(gt=0, lt=2**31)
    held: bool = False
    beat: int = 0
    replaces: list[str] = []


class Claim:
    """One job's lock on `output`. Use it through `claimed`."""

    def __init__(self, output: str) -> None:
        self._files = ClaimFiles(output)
        self._token = uuid.uuid4().hex
        self._record = Record(host=socket.gethostname(), machine=_machine(), pid=os.getpid())
        self._published_at = 0.0
        self._removed: set[str] = set()
        self._released, self._lost = threading.Event(), threading.Event()
        self._heartbeat = threading.Thread(target=self._send_heartbeats, name="claim", daemon=True)

    def acquire(self, waiting: Callable[[], None]) -> None:
        """Take the lock. `waiting` is called at each poll of a claim that may have expired."""
        first_seen: dict[str, Record | None] = {}
        unchanged_at: dict[str, float] = {}
        self._publish()
        while others := self._other_claims():
            now = time.monotonic()
            for token, other in others.items():
                first = first_seen[token] = first_seen.get(token) or other
                if other and other != first:
                    self._refuse_if_outranked(token, other)
                    first_seen[token], unchanged_at[token] = other, now
                elif _is_gone(other) or now - unchanged_at.setdefault(token, now) > EXPIRY_SECONDS:
                    self._record.replaces.append(token)
            has_expired = any(token in self._record.replaces for token in others)
            if has_expired or now - self._published_at >= HEARTBEAT_SECONDS:
                self._publish()
            if any(token not in self._record.replaces for token in others):
                waiting()
                time.sleep(_POLL_SECONDS)
        # The first heartbeat says so. Until then, others wait for this claim to change.
        self._record.held = True
        self._heartbeat.start()

    def check(self) -> None:
        """Raise InputError if the claim has been taken over or removed."""
        if self._lost.is_set():
            raise InputError(
                f"This job has lost its claim on {self._files.output} and has stopped: another job "
                "took it for dead, or the claim file was removed. Finished channels are kept."
            )

    def release(self) -> None:
        self._released.set()
        if self._heartbeat.is_alive():
            self._heartbeat.join()
        # A claim that cannot be removed will expire.
        with suppress(OSError, InputError):
            self._files.remove(self._token)

    def _refuse_if_outranked(self, token: str, other: Record) -> None:
        """Of two live jobs that start at once, the one with the lower token goes on."""
        if other.held or token < self._token:
            raise InputError(
                f"Another job is running on {self._files.output} (process {other.pid} on "
                f"{other.host}). Wait for it, stop it, or choose another output."
            )

    def _other_claims(self) -> dict[str, Record | None]:
        with self._writing():
            others = self._read_others()
        self.check()
        return others

    def _read_others(self) -> dict[str, Record | None]:
        """The other claims, with None for an unreadable one. Notes whether ours is lost."""
        found = {token: _parsed(content) for token, content in self._files.read_all().items()}
        others = {t: r for t, r in found.items() if t not in (self._token, *self._record.replaces)}
        replaced = any(other and self._token in other.replaces for other in others.values())
        if replaced or self._token not in found:
            self._lost.set()
        return others

    def _publish(self) -> None:
        with self._writing():
            self._files.write(self._token, self._next_heartbeat())
            for token in set(self._record.replaces) - self._removed:
                self._files.remove(token)
                self._removed.add(token)
        self._published_at = time.monotonic()

    def _send_heartbeats(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            # A store that is out of reach for a moment is no reason to give up.
            with suppress(OSError, InputError):
                self._read_others()
                if self._lost.is_set():
                    return
                self._files.write(self._token, self._next_heartbeat())

    def _next_heartbeat(self) -> bytes:
        self._record.beat += 1
        return self._record.model_dump_json().encode()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            reason = error.strerror or error
            raise InputError(f"Cannot write {self._files.output}: {reason}.") from error


@contextmanager
def claimed(output: str, waiting: Callable[[], None]) -> Iterator[Claim]:
    """Hold the claim on an output for a block, or refuse if a live job holds it."""
    claim = Claim(output)
    try:
        claim.acquire(waiting)
        yield claim
    finally:
        with uninterrupted():
            claim.release()


def _parsed(content: bytes) -> Record | None:
    try:
        return Record.model_validate_json(content)
    except pydantic.ValidationError:
        return None


def _is_gone(owner: Record | None) -> bool:
    """Whether the owner was a process of this machine that has ended."""
    if owner is None or owner.machine != _machine():
        return False
    with suppress(psutil.Error):
        return psutil.Process(owner.pid).status() == psutil.STATUS_ZOMBIE
    return not psutil.pid_exists(owner.pid)


def _machine() -> str:
    """Equal only where process ids mean the same, as they do not in two containers of one host."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return f"{socket.gethostname()} {uuid.getnode()}"
