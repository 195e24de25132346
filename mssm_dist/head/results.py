"""Reading a results store: its table, its models, and predictions for the whole head."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mssm_dist.arrays import Floats
from mssm_dist.design.observations import as_frame
from mssm_dist.errors import InputError, ModelWarning, suggestion, suggests_arguments
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.head import methods_text
from mssm_dist.head.evoked import as_evoked, own_times, warn_of_times
from mssm_dist.head.multiplicity import over_channels
from mssm_dist.head.permutation import whole_head_test
from mssm_dist.head.stored_fits import StoredFits, StoredState
from mssm_dist.inference.by_unit.resampling import Settings
from mssm_dist.model.display import results_html
from mssm_dist.model.effects.chosen_event import events_in
from mssm_dist.model.effects.effect import Effect
from mssm_dist.model.effects.questions import Question
from mssm_dist.model.model import Model, state_of
from mssm_dist.model.prediction import COLUMNS, Request, predict, warn_of_rows
from mssm_dist.model.quantities import DIFFERENCE_IN, describe
from mssm_dist.store import files
from mssm_dist.store import results_format as stored
from mssm_dist.store.results_format import HAS_MODEL
from mssm_dist.store.results_store import ResultsStore
from mssm_dist.store.study_format import CHANNEL, EEG, MICROVOLTS, POSITIONS

if TYPE_CHECKING:
    import xarray


class Results:
    """One model for each channel, from `open_results` or a job.

    ``results[channel]`` gives a `Model`. The results can be read while the job runs.

    Attributes
    ----------
    path
        Where the store is.
    channels
        The channels' names, in the study's order, and then those of the regions.
    regions
        The member channels of each region, by its name. A region's position is NaN.
    job
        The job that wrote the store, as a dictionary.
    units
        The study's units, such as "µV" and "ms", by the name of a column or `eeg`, where known.
    positions
        Shape (n_channels, 3): metres in MNE's head coordinates, NaN where unknown. It is None if
        the study has no positions.

    Examples
    --------
    >>> results = md.open_results("results.zarr")
    >>> results["Cz"].converged
    True
    """

    def __init__(self, path: files.Location) -> None:
        self._store = store = ResultsStore(path)
        self.path = store.path
        self.channels: tuple[str, ...] = tuple(store.read(CHANNEL))
        self.regions: dict[str, tuple[str, ...]] = dict(store.regions)
        self.job = dict(store.origin.job)
        self.units: dict[str, str] = dict(store.attrs.get(stored.UNITS, {}))
        self.positions: Floats | None = (
            self._store.read(POSITIONS.name) if store.attrs.get(stored.HAS_POSITIONS) else None
        )

    def __repr__(self) -> str:
        counts = ", ".join(
            f"{n} {status}" for status, n in self.table().status.value_counts().items()
        )
        return f"<Results {self.path}: {counts}>"

    def _repr_html_(self) -> str:
        return results_html(self.path, self.job["formula"], self.table())

    def __iter__(self) -> Iterator[str]:
        return iter(self.channels)

    def __len__(self) -> int:
        return len(self.channels)

    def __getitem__(self, channel: str) -> Model:
        if channel not in self.channels:
            raise InputError(
                f"There is no channel {channel!r}. {suggestion(channel, self.channels)}"
            )
        slot = self.channels.index(channel)
        (status,) = self._store.read("status", slice(slot, slot + 1))
        if status not in HAS_MODEL:
            (message,) = self._store.read("message", slice(slot, slot + 1))
            reason = message or "Wait for the job, or run it again to finish it."
            raise InputError(f"{channel!r} has no model: its status is {status}. {reason}")
        estimate = self._store.estimate(slot)
        rows = partial(self._rows, channel, estimate)
        name = channel * (EEG in estimate.spec.columns)
        return Model(StoredState(estimate, rows, self.units, name, study=self._store.study))

    def model(self) -> Model:
        """The one model of a response that has no channels.

        Raises InputError if the store holds several.

        Returns
        -------
        Model
            The only model of the store.

        Examples
        --------
        >>> job = md.Job(study="study.zarr", output="one.zarr", formula="w ~ type")
        >>> job.run(client=client).model().converged
        True
        """
        if len(self.channels) > 1:
            raise InputError(
                f"There is a model for each of {len(self.channels)} channels. Choose one, as in "
                f"results[{self.channels[0]!r}]."
            )
        return self[self.channels[0]]

    def table(self) -> pd.DataFrame:
        """Each channel's status and key figures.

        Returns
        -------
        pandas.DataFrame
            By channel: `status` (pending, ok, not_converged or failed), `message`, figures such as
            `edf` and `scale`, and `solver`.

        Examples
        --------
        >>> results = md.open_results("results.zarr")
        >>> results.table()["status"].tolist()
        ['ok', 'ok', 'ok']
        """
        # The status is written last and read first, so a finished channel's numbers are there.
        texts = pd.DataFrame({name: self._store.read(name) for name in reversed(stored.TEXTS)})
        numbers = pd.DataFrame(
            self._store.read(stored.SUMMARY), columns=self._store.read(stored.STATISTIC)
        )
        numbers = numbers.where(texts.status.isin(HAS_MODEL), axis=0)
        numbers[list(stored.COUNTS)] = numbers[list(stored.COUNTS)].fillna(0).astype(int)
        table = pd.concat([texts[["status", "message"]], numbers, texts.solver], axis=1)
        return table.set_axis(pd.Index(self.channels, name=CHANNEL))

    @property
    def fitted_channels(self) -> list[str]:
        """Those that have a model, converged or not."""
        pairs = zip(self.channels, self._store.read("status"), strict=True)
        return [channel for channel, status in pairs if status in HAS_MODEL]

    def summary(self) -> pd.DataFrame:
        """The tests of `Model.summary`, corrected for the number of channels.

        Each term's p-values are corrected by the methods of Holm (1979) and of Benjamini and
        Hochberg (1995).

        Returns
        -------
        pandas.DataFrame
            By term and channel, with `p_holm` and `p_fdr`. A channel that is not `ok` is left out,
            and listed in `attrs["left_out"]`.

        Examples
        --------
        >>> results = md.open_results("results.zarr")
        >>> list(results.summary())[-3:]
        ['p_value', 'p_holm', 'p_fdr']
        """
        is_ok = dict(zip(self.channels, self._store.read("status") == "ok", strict=True))
        if not any(is_ok.values()):
            raise InputError(f"No channel in {self.path} is ok, so there is nothing to test.")
        table = over_channels({name: self[name].summary() for name, ok in is_ok.items() if ok})
        table.attrs["left_out"] = [name for name, ok in is_ok.items() if not ok]
        return table

    @property
    def warnings(self) -> tuple[str, ...]:
        """The distinct messages of the channels that have a model."""
        table = self.table()
        messages = table.message[table.status.isin(HAS_MODEL)]
        return tuple(dict.fromkeys(line for message in messages for line in message.splitlines()))

    @suggests_arguments
    def predict(
        self,
        newdata: pd.DataFrame,
        type: str = "link",
        exclude: str | Sequence[str] = (),
        random: bool = True,
        parameter: int = 0,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        unconditional: bool = False,
    ) -> "xarray.Dataset":
        """Predict at new rows for every channel, as `Model.predict` does for one.

        Parameters
        ----------
        newdata
            The rows to predict at. A row with a missing value gives NaN. An unseen level of a
            random term gives the population's fit.
        type
            "link" for the linear predictor, or "response" for the mean, with an interval that stays
            inside its range.
        exclude
            Labels of terms to leave out, as in `Model.term_edf`.
        random
            False leaves out all random terms, and does not need their columns.
        parameter
            The linear predictor, counted from 0 in the order of the formulas. On the response scale
            of "multinomial" it gives the probability of class `parameter` + 1, and so -1 that of
            the first.
        level
            The coverage of the intervals.
        simultaneous
            True widens the intervals into a band that covers all rows at once.
        unconditional
            True includes the uncertainty of the smoothing parameters.

        Returns
        -------
        xarray.Dataset
            `fit`, `se`, `lower` and `upper` over (channel, row). A channel with no model is NaN.

        Examples
        --------
        >>> results = md.open_results("results.zarr")
        >>> a = pd.DataFrame({"time": np.arange(0, 400, 20), "type": "word"})
        >>> results.predict(a, random=False)["fit"].shape
        (3, 20)
        """
        request = Request(type, exclude, random, level, parameter, simultaneous, unconditional)
        return self._over_channels({"newdata": newdata}, request)

    @suggests_arguments
    def difference(
        self,
        a: pd.DataFrame,
        b: pd.DataFrame,
        type: str = "link",
        exclude: str | Sequence[str] = (),
        random: bool = True,
        parameter: int = 0,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        unconditional: bool = False,
    ) -> "xarray.Dataset":
        """Predict `a` minus `b` for every channel, as `Model.difference` does for one.

        Parameters
        ----------
        a
            The rows of the first condition.
        b
            The rows of the second condition, as many as in `a`.
        type
            "link" for the linear predictor, or "response" for the mean, with an interval that stays
            inside its range.
        exclude
            Labels of terms to leave out, as in `Model.term_edf`.
        random
            False leaves out all random terms, and does not need their columns.
        parameter
            The linear predictor, counted from 0 in the order of the formulas. On the response scale
            of "multinomial" it gives the probability of class `parameter` + 1, and so -1 that of
            the first.
        level
            The coverage of the intervals.
        simultaneous
            True widens the intervals into a band that covers all rows at once.
        unconditional
            True includes the uncertainty of the smoothing parameters.

        Returns
        -------
        xarray.Dataset
            `fit`, `se`, `lower` and `upper` over (channel, row). A channel with no model is NaN.

        Examples
        --------
        >>> results = md.open_results("results.zarr")
        >>> a = pd.DataFrame({"time": np.arange(0, 400, 20), "type": "word"})
        >>> b = a.assign(type="random")
        >>> results.difference(a, b, random=False)["fit"].shape
        (3, 20)
        """
        request = Request(type, exclude, random, level, parameter, simultaneous, unconditional)
        return self._over_channels({"a": a, "b": b}, request)

    @suggests_arguments
    def effect(
        self,
        term: str,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        times: ArrayLike | range | None = None,
        contrasts: str | Mapping[str, Mapping[Any, float]] | None = None,
        event: str | None = None,
    ) -> Effect:
        """The effect of a factor, a covariate or their interaction, over time.

        Other factors are averaged with equal weights, and other covariates are held at their means,
        as in emmeans. Random terms and offsets are left out.

        Parameters
        ----------
        term
            A column of the data, or several joined by ":". A factor gives each later level minus
            the first, and a covariate its slope per unit. An interaction gives their differences.
        by
            Factors at each of whose levels the effect is taken. A grouping factor, such as the
            subject, brings in its random terms.
        at
            By column, the value at which to hold a covariate, or the levels of a factor to use.
        times
            The times of the curves. By default those of the data.
        contrasts
            "pairwise", or weights for a factor's levels by label, as in
            ``{"a - rest": {"a": 1, "b": -0.5, "c": -0.5}}``.
        event
            After overlap correction, the event whose response is meant: its name, or a pattern.

        Returns
        -------
        Effect
            It gives curves, tests and measures.

        Examples
        --------
        >>> md.open_results("results.zarr").effect("type", contrasts="pairwise").contrasts
        ('random - pseudoword', 'word - pseudoword', 'word - random')
        """
        return Effect(
            StoredFits(self._store, self.positions),
            Question(term, by, at, times, contrasts, event=event),
        )

    @suggests_arguments
    def means(
        self,
        term: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        times: ArrayLike | range | None = None,
        event: str | None = None,
    ) -> Effect:
        """The curve of each level of a factor, with other predictors treated as in `effect`.

        Parameters
        ----------
        term
            A column of the data, or several joined by ":". A covariate needs values in `at`.
            Without a term there is one curve, the mean over all factors.
        by
            Factors at each of whose levels the means are taken. A grouping factor, such as the
            subject, brings in its random terms.
        at
            By column, the values of a covariate, or the levels of a factor to use.
        times
            The times of the curves. By default those of the data.
        event
            After overlap correction, the event whose response is meant: its name, or a pattern.

        Returns
        -------
        Effect
            Its contrasts are the levels.

        Examples
        --------
        >>> md.open_results("results.zarr").means("type").contrasts
        ('pseudoword', 'random', 'word')
        """
        return Effect(
            StoredFits(self._store, self.positions),
            Question(term, by, at, times, is_means=True, event=event),
        )

    def test_difference(
        self,
        a: pd.DataFrame,
        b: pd.DataFrame,
        over: str = "subject",
        method: str = "max_t",
        n_resamples: int = 5000,
        seed: int | None = 0,
        *,
        level: float = 0.95,
        adjacency: Any = None,
        threshold: float | None = None,
        client: Any = None,
    ) -> "xarray.Dataset":
        """Test where the population's curves differ, controlling errors over the head.

        The null distribution comes from flipping the signs of the independent units' scores
        (Hemerik, Goeman and Finos 2020, JRSS B 82, 841), in all channels alike. This reads the
        study.

        Parameters
        ----------
        a
            The rows of the first condition.
        b
            The rows of the second condition, as many as in `a`.
        over
            The independent units: a column that is constant within series, or "series".
        method
            "max_t", "tfce" (Smith and Nichols 2009), "cluster" (Maris and Oostenveld 2007) or
            "excess_mass" (Bullmore et al. 1999). Only "max_t" supports claims about single channels
            and times.
        n_resamples
            The number of random sign patterns. If there are no more than that, all are used.
        seed
            The seed of the random draws.
        level
            False alarms occur in a share 1 − level of studies.
        adjacency
            A dense or sparse matrix in the order of `channels`, or MNE's pair of matrix and names.
            By default neighbours come from the study's positions. False leaves only time.
        threshold
            The t at which the last two form clusters. By default, that of a two-sided 5 % test.
        client
            A Dask client, whose workers then share the work. The result is the same.

        Returns
        -------
        xarray.Dataset
            `difference(a, b, random=False)` with `statistic`, the family-wise `p_corrected`, and
            `cluster`, which numbers the significant clusters from 1. `windows` lists them. The
            statistic is `estimate` over `standard_error`, which lack the smooths' penalties. A
            channel that is not `ok` is left out, and named in `attrs["left_out"]`.

        Examples
        --------
        >>> results = md.open_results("results.zarr")
        >>> a = pd.DataFrame({"time": np.arange(0, 400, 20), "type": "word"})
        >>> b = a.assign(type="random")
        >>> results.test_difference(a, b, n_resamples=99)["p_corrected"].shape
        (3, 20)
        """
        settings = Settings(over, method, n_resamples, seed, level, threshold)
        frames, request = (as_frame(a, "a"), as_frame(b, "b")), Request("link", (), False, level)
        curves = self._over_channels({"a": a, "b": b}, request, is_tested=True)
        fits = StoredFits(self._store, self.positions)
        return whole_head_test(curves, fits, frames, settings, adjacency, client)

    def describe_methods(self) -> str:
        """A paragraph for a Methods section: the sample, the epoch, the model, tests and versions.

        Returns
        -------
        str
            The paragraph. It describes the test if the job has `effects` or `predictors`.

        Examples
        --------
        >>> "8 subjects" in md.open_results("results.zarr").describe_methods()
        True
        """
        return methods_text.describe_methods(self)

    def to_evoked(
        self, curves: "xarray.Dataset | xarray.DataArray", times_ms: ArrayLike | None = None
    ) -> Any:
        """Convert a prediction, an effect's curves or a test for MNE.

        Parameters
        ----------
        curves
            The whole Dataset, whose `fit` is taken, or one variable such as `test.statistic`. It
            must have one contrast, whose label becomes the comment.
        times_ms
            The time of each row in milliseconds, in even steps. An effect knows its own.

        Returns
        -------
        mne.Evoked
            With positions, and without regions unless there is nothing else. Estimates are in
            volts, and other variables keep their values. A channel with no model is NaN, and marked
            as bad.

        Examples
        --------
        >>> results = md.open_results("results.zarr")
        >>> a = pd.DataFrame({"time": np.arange(0, 400, 20), "type": "word"})
        >>> results.to_evoked(results.predict(a, random=False), a["time"]).ch_names
        ['Cz', 'Pz', 'Fz']
        """
        slots = map(self.channels.index, self.fitted_channels)
        estimate = next(map(self._store.estimate, slots), None)
        response = EEG if estimate is None else estimate.spec.response.label
        if response != EEG or self.units.get(EEG) != MICROVOLTS:
            raise InputError(
                f"An Evoked holds voltages, and the response {response!r} is not known to be one. "
                "Fit 'eeg' itself, from a study whose signal is in µV."
            )
        times_ms = own_times(curves) if times_ms is None else times_ms
        evoked = as_evoked(curves, times_ms, self.channels, self.positions, self.regions)
        warn_of_times(np.asarray(times_ms, dtype=float), estimate, self.units)
        return evoked

    def _over_channels(
        self, frames: dict[str, object], request: Request, *, is_tested: bool = False
    ) -> "xarray.Dataset":
        """A test refuses a difference of 0 ± 0, and so needs no warning of it."""
        import xarray

        status = self._store.read("status")
        found: dict[int, pd.DataFrame] = {}
        refusals: dict[str, InputError] = {}
        for slot in np.flatnonzero(np.isin(status, HAS_MODEL)).tolist():
            state = state_of(self[self.channels[slot]])
            try:
                found[slot] = predict(state.estimate, frames, request)
            except InputError as error:
                refusals[self.channels[slot]] = error
                continue
            if len(found) == 1:
                difference = found[slot] if len(frames) > 1 and not is_tested else None
                warn_of_rows(state.estimate, frames.values(), request, difference)
        if not found:
            no_model = InputError(f"No channel in {self.path} has a model.")
            raise next(iter(refusals.values()), no_model)
        for channel, refusal in refusals.items():
            warnings.warn(f"{channel!r} is left as NaN. {refusal}", ModelWarning, stacklevel=4)
        n_rows = len(next(iter(found.values())))
        values = np.full((len(COLUMNS), len(self.channels), n_rows), np.nan)
        for slot, frame in found.items():
            values[:, slot] = frame[list(COLUMNS)].to_numpy().T
        head = xarray.Dataset(
            {name: ((CHANNEL, "row"), value) for name, value in zip(COLUMNS, values, strict=True)},
            {CHANNEL: list(self.channels), "row": np.arange(n_rows), "status": (CHANNEL, status)},
        )
        prefix = DIFFERENCE_IN if len(frames) > 1 else ""
        if event := events_in(state.estimate, [as_frame(f, name) for name, f in frames.items()]):
            for each in (head, *head.data_vars.values()):
                each.attrs["event"] = event
        return describe(head, state, prefix, request.type, request.parameter)

    def _rows(self, channel: str, estimate: Estimate) -> pd.DataFrame:
        return self._store.study().table(estimate.spec.columns_with_time, channel)


def open_results(path: files.Location) -> Results:
    """Open the output of a job, finished or not.

    Parameters
    ----------
    path
        The folder or URL that was the job's `output`.

    Returns
    -------
    Results
        The models of its channels, which are read when they are asked for.

    Examples
    --------
    >>> results = md.open_results("results.zarr")
    >>> results.channels
    ('Cz', 'Pz', 'Fz')
    """
    return Results(path)


def store_of(results: Results) -> ResultsStore:
    """For the report and for comparisons. It is no attribute, so that it stays internal."""
    return results._store
