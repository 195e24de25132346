"""Read windows of a continuous recording, with only a few pieces of it in memory."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from mssm_dist.arrays import Floats, Ints
from mssm_dist.importers.recordings.continuous import ContinuousRecording
from mssm_dist.importers.recordings.preprocessing import Trial, filter_margin, resampled
from mssm_dist.importers.recordings.recording import TOLERANCE

_VALUES_PER_PIECE = 2**19
_PIECES_IN_MEMORY = 4


class PieceReader:
    """Reads some channels at `rate`. Its sample k lies k / rate seconds into the recording.

    Pieces lie on a fixed grid, so a sample has the same value in every window that holds it.
    """

    def __init__(
        self, recording: ContinuousRecording, rows: Sequence[int], rate: float, name: str
    ) -> None:
        self._recording, self._rows, self._rate, self._name = recording, rows, rate, name
        self._step = recording.rate / rate
        # Pieces of whole seconds share the weights of the resampling filter.
        seconds = _VALUES_PER_PIECE // (max(len(rows), 8) * max(rate, recording.rate))
        self._size = math.ceil(max(seconds, 1) * rate)
        self._bounds = recording.bounds.tolist()
        self._spans = np.reshape([(span.start, span.stop) for span in recording.bad_spans], (-1, 2))

    def windows(self, stretches: Ints, starts: Ints, lengths: Ints) -> Iterator[Floats]:
        """Arrays of shape (n_channels, length), with NaN outside their stretch and in bad spans."""
        piece = lru_cache(_PIECES_IN_MEMORY)(self._piece)
        for stretch, start, length in np.column_stack([stretches, starts, lengths]).tolist():
            window = np.full((len(self._rows), length), np.nan)
            first, end = self._extent(stretch)
            at, stop = max(start, first), min(start + length, end)
            while at < stop and self._rows:
                index = at // self._size
                low, high = max(first, index * self._size), min(end, (index + 1) * self._size)
                part = piece(stretch, low, high)[:, at - low : stop - low]
                window[:, at - start : at - start + part.shape[1]] = part
                at = high
            yield window

    def _extent(self, stretch: int) -> tuple[int, int]:
        """The first new sample within a stretch, and the first after it."""
        first, last = self._bounds[stretch], self._bounds[stretch + 1] - 1
        slack = TOLERANCE / 2
        return math.ceil((first - slack) / self._step), math.floor((last + slack) / self._step) + 1

    def _piece(self, stretch: int, low: int, high: int) -> Floats:
        if self._step == 1:
            return self._read(low, high)
        margin = filter_margin(self._step) + 1
        start = max(self._bounds[stretch], round(low * self._step) - margin)
        stop = min(self._bounds[stretch + 1], round(high * self._step) + margin)
        # Counted from the new sample `low`.
        old = Trial(
            self._read(start, stop), round(start - low * self._step, 6), self._recording.rate
        )
        new = resampled(old, self._rate, self._name)
        return new.signal[:, -int(new.start) :][:, : high - low]

    def _read(self, start: int, stop: int) -> Floats:
        """Bad spans go missing before the resampling filter can spread their artefacts."""
        recording = self._recording
        signal = recording.read(self._rows, start, stop)
        names = [recording.channels[row].name for row in self._rows]
        for index in np.flatnonzero(
            (self._spans[:, 0] < stop) & (self._spans[:, 1] > start)
        ).tolist():
            span = recording.bad_spans[index]
            rows = np.isin(names, span.channels) if span.channels else slice(None)
            signal[rows, max(span.start - start, 0) : span.stop - start] = np.nan
        return signal
