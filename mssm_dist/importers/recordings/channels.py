"""Choose the channels of a study among those of its files, which are matched by name."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.importers.channel_types import EEG_KIND
from mssm_dist.importers.recordings.recording import NO_VOLTAGE, Channel, Recording
from mssm_dist.importers.tables.roles import duplicated
from mssm_dist.importers.units import IN_MICROVOLTS
from mssm_dist.store.channel_names import channel_range
from mssm_dist.store.study_format import EEG


@dataclass
class ChannelSelection:
    """Collects the channels of all files, and selects those that enter the study.

    Channels keep the order and the spelling with which they first appear.
    """

    asked: Sequence[str] | None
    rename: Mapping[str, str]
    keep_bad: bool
    unit: str | None
    montage: dict[str, Floats] = field(default_factory=dict)
    seen: dict[str, list[Channel]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.unit is not None and self.unit not in IN_MICROVOLTS:
            raise InputError(
                f"The unit of {EEG} in a recording is one of {listing(IN_MICROVOLTS)}, "
                f"not {self.unit!r}."
            )

    def add(self, source: str, recording: Recording) -> list[Channel]:
        """Register a file's channels, and return them under their names in the study."""
        names = [self.rename.get(channel.name, channel.name) for channel in recording.channels]
        if twice := duplicated(names):
            raise InputError(f"{source} has the channel {listing(twice)} twice. Rename one.")
        # Within one file, two names that differ only in case are two channels.
        ways = Counter(name.casefold() for name in names)
        channels = []
        for name, channel in zip(names, recording.channels, strict=True):
            name = self._spelling(name) if ways[name.casefold()] == 1 else name
            channels.append(replace(channel, name=name))
            self.seen.setdefault(name, []).append(channels[-1])
            if channel.name in recording.montage:
                self.montage.setdefault(name, recording.montage[channel.name])
        return channels

    def _spelling(self, name: str) -> str:
        alike = (known for known in self.seen if known.casefold() == name.casefold())
        return name if name in self.seen else next(alike, name)

    def is_named(self, name: str) -> bool:
        return any(self._spelling(item) == name for item in self.asked or ())

    def may_be_chosen(self, channel: Channel) -> bool:
        """Whether to load a channel. A range can be expanded only after all files are read."""
        ranged = self.asked is None or any(".." in item for item in self.asked)
        return self.is_named(channel.name) or (ranged and is_eeg(channel))

    def to_microvolts(self, channel: Channel) -> float:
        unit = self.unit if self.unit and channel.unit != NO_VOLTAGE else channel.unit
        return IN_MICROVOLTS.get(unit or "", 1.0)

    def keeps(self, channel: Channel) -> bool:
        """Whether a file's channel enters the study.

        A bad one does with `keep_bad`, or if the user names it and it is bad in every file.
        """
        if not channel.bad or self.keep_bad:
            return self.may_be_chosen(channel)
        return self.is_named(channel.name) and all(own.bad for own in self.seen[channel.name])

    def chosen(self) -> tuple[str, ...]:
        names = list(self.seen)
        if self.asked is not None:
            ranges = (channel_range(item, names, self._find) for item in self.asked)
            names = list(dict.fromkeys(name for part in ranges for name in part))
        usable = tuple(name for name in names if any(map(self.keeps, self.seen[name])))
        if not usable:
            kinds = {c.kind or "misc" for name in names for c in self.seen[name] if not is_eeg(c)}
            types = f": the source has the type {listing(sorted(kinds))}" if kinds else ""
            raise InputError(
                f"None of the channels {listing(names)} is good EEG{types}. Name those that you "
                "want in channels (--channels), or use keep_bad=True (--keep-bad)."
            )
        return usable

    def _find(self, name: str) -> str:
        if self._spelling(name) not in self.seen:
            raise InputError(f"No recording has a channel {name!r}. {suggestion(name, self.seen)}")
        return self._spelling(name)

    def positions(self, chosen: Sequence[str]) -> Floats | None:
        if not self.montage.keys() & set(chosen):
            return None
        return np.array([self.montage.get(name, np.full(3, np.nan)) for name in chosen])

    def are_voltages(self, chosen: Sequence[str]) -> bool:
        return all(channel.unit != NO_VOLTAGE for name in chosen for channel in self.seen[name])


def is_eeg(channel: Channel) -> bool:
    return channel.kind == EEG_KIND or (channel.kind is None and channel.unit != NO_VOLTAGE)
