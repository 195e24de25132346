"""What MNE's Raw and Epochs both state: their channels, projectors and subject."""

from typing import Any

from mssm_dist.importers.channel_types import are_untyped
from mssm_dist.importers.recordings.recording import NO_VOLTAGE, Channel

_FIFF_VOLTS = 107


def channels_of(signal: Any) -> list[Channel]:
    kinds = signal.get_channel_types()
    untyped = are_untyped(dict(zip(signal.ch_names, kinds, strict=True)))
    unitless = set(kinds) == {"misc"}
    return [
        Channel(
            channel["ch_name"],
            None if untyped else kind,
            None if unitless else "V" if _is_voltage(channel, kind) else NO_VOLTAGE,
            channel["ch_name"] in signal.info["bads"],
        )
        for channel, kind in zip(signal.info["chs"], kinds, strict=True)
    ]


def _is_voltage(channel: dict[str, Any], kind: str) -> bool:
    return channel["unit"] == _FIFF_VOLTS and kind != "stim"


def pending_projectors(signal: Any) -> list[str]:
    return [projector["desc"] for projector in signal.info["projs"] if not projector["active"]]


def subject_of(info: Any) -> str | None:
    stated = str((info["subject_info"] or {}).get("his_id") or "").strip()
    # Anonymizing gives every subject the same id, which in EDF is X.
    return None if stated in ("", "0", "X") else stated
