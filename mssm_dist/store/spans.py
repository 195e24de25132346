"""Reading a study along its recordings, one span of samples at a time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.design.specification import Specification
from mssm_dist.design.timeline import Span, Timeline, cut_spans
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import EEG


def spans_of(study: Study, n_channels: int) -> list[Span]:
    """None reaches over two stretches, so that each meets the random terms of few subjects."""
    edges = pd.Series(study.first_samples).groupby(study.places()[0]).min().to_numpy()
    return cut_spans(study.first_samples, np.diff(study.bounds), edges, n_channels)


def read_span(
    study: Study, span: Span, spec: Specification, channels: Sequence[str]
) -> tuple[Timeline, Floats]:
    """The timeline, and a row of its values for each channel."""
    table = study.frame(set(spec.columns) - {EEG}, span.series)
    table.index += study.bounds[span.series.start]  # Messages count the study's rows.
    timeline = Timeline.of(spec, table, span.with_previous)
    signal = study.signal([study.channels.index(name) for name in channels], span.series)
    return timeline, timeline.values(signal.T)
