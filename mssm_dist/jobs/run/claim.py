"""One live job for each output.

A job writes a claim of its own and then lists all claims. It goes on only if it finds no other, so
of two jobs at least one sees the other. An owner rewrites its claim every second. Others take it
for dead when it stays the same for a while by their own clock, or when its process is gone.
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

BEAT_SECONDS = 1.0
SILENCE_SECONDS = 20.0
_LOOK_SECONDS = 0.2


class Record(pydantic.BaseModel):
    """A claim file's content. `replaces` has the tokens of the claims that it took for dead."""

    host: str
    machine: str
    pid: int = pydantic.Field(gt=0, lt=2**31)
    held: bool = False
    beat: int = 0
    replaces: list[str] = []


class Claim:
    def __init__(self, output: str) -> None:
        self._files = ClaimFiles(output)
        self._token = uuid.uuid4().hex
        self._record = Record(host=socket.gethostname(), machine=_machine(), pid=os.getpid())
        self._released, self._lost = threading.Event(), threading.Event()
        self._heart = threading.Thread(target=self._keep_beating, name="claim", daemon=True)

    def acquire(self, waiting: Callable[[], None]) -> None:
        """`waiting` is called again and again while another claim is in doubt."""
        first_seen: dict[str, Record | None] = {}
        silent_since: dict[str, float] = {}
        self._publish()
        while rivals := self._rivals():
            now = time.monotonic()
            for token, rival in rivals.items():
                first = first_seen[token] = first_seen.get(token) or rival
                if rival and rival != first:
                    self._give_way_if_due(token, rival)
                    first_seen[token], silent_since[token] = rival, now
                elif _is_gone(rival) or now - silent_since.setdefault(token, now) > SILENCE_SECONDS:
                    self._record.replaces.append(token)
            self._publish()
            if any(token not in self._record.replaces for token in rivals):
                waiting()
                time.sleep(_LOOK_SECONDS)
        self._record.held = True
        self._publish()
        self._heart.start()

    def check(self) -> None:
        """Stop a job whose claim is lost."""
        if self._lost.is_set():
            raise InputError(
                f"This job has lost its claim on {self._files.output} and has stopped: another job "
                "took it for dead, or the claim file was removed. Finished channels are kept."
            )

    def release(self) -> None:
        self._released.set()
        if self._heart.is_alive():
            self._heart.join()
        # A claim that cannot be removed falls silent, which is as good a little later.
        with suppress(OSError, InputError):
            self._files.remove(self._token)

    def _give_way_if_due(self, token: str, rival: Record) -> None:
        """Of two live jobs that start at once, the one with the lower token goes on."""
        if rival.held or token < self._token:
            raise InputError(
                f"Another job is running on {self._files.output} (process {rival.pid} on "
                f"{rival.host}). Wait for it, stop it, or choose another output."
            )

    def _rivals(self) -> dict[str, Record | None]:
        with self._writing():
            rivals = self._look()
        self.check()
        return rivals

    def _look(self) -> dict[str, Record | None]:
        """The other claims, with None for an unreadable one. Notes whether ours is lost."""
        found = {token: _parsed(content) for token, content in self._files.read_all().items()}
        others = {t: r for t, r in found.items() if t not in (self._token, *self._record.replaces)}
        replaced = any(other and self._token in other.replaces for other in others.values())
        if replaced or self._token not in found:
            self._lost.set()
        return others

    def _publish(self) -> None:
        with self._writing():
            self._files.write(self._token, self._next_beat())
            for token in self._record.replaces:
                self._files.remove(token)

    def _keep_beating(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            # A store that is out of reach for a moment is no reason to give up.
            with suppress(OSError, InputError):
                self._look()
                if self._lost.is_set():
                    return
                self._files.write(self._token, self._next_beat())

    def _next_beat(self) -> bytes:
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
