"""What is known of a job on a scheduler, as the plain data that the scheduler hands out."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias, TypedDict

State: TypeAlias = Literal["waiting", "running", "done", "failed", "cancelled"]

ID_PATTERN = r"job-[0-9a-f]{8}"
LIVE = ("waiting", "running")
CHANNEL_STATUSES = ("ok", "not_converged", "failed", "pending")
# A stage in which a job does no work.
CHECKING_CLAIM = "checking whether an earlier job still runs"


class CancelledJobError(RuntimeError):
    """Someone has stopped the job through its scheduler."""


class ChannelStatus(TypedDict):
    channel: str
    status: str
    message: str | None


class JobStatus(TypedDict):
    """The status of one job.

    `done` and `total` count the tasks of the `stage`, and `counts` the channels by status.

    `fitting` names the channels being fitted now, and `reml` follows a sharded fit. A job that
    ended early has an `error`, and `bad_input` says whether that is an `InputError`.
    """

    id: str
    state: State
    study: str
    output: str
    formula: str
    submitted: str
    seconds_elapsed: float
    seconds_left: float | None
    stage: str
    done: int
    total: int
    strategy: str
    fitting: list[str]
    reml: list[float]
    error: str | None
    bad_input: bool
    counts: dict[str, int]
    channels: list[ChannelStatus]


def count_statuses(channels: Iterable[Mapping[str, Any]]) -> dict[str, int]:
    return dict.fromkeys(CHANNEL_STATUSES, 0) | Counter(row["status"] for row in channels)


def activity(status: JobStatus) -> str:
    """The stage in words, such as `fit 3/64`."""
    counted = f" {status['done']}/{status['total']}" if status["total"] else ""
    return status["stage"] + counted


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"
