"""An effect or a set of means over time, and what can be asked of it."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from mssm_dist.arguments import choose, require_flag, require_level
from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import InputError, listing, suggests_arguments
from mssm_dist.inference.by_unit.neighbours import Axis
from mssm_dist.inference.by_unit.resampling import Settings
from mssm_dist.inference.by_unit.sandwich import Sandwich
from mssm_dist.inference.by_unit.unit_scores import UnitScores
from mssm_dist.inference.measures import SIGNS
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.model.effects import measuring, testing
from mssm_dist.model.effects.curves import Curves
from mssm_dist.model.effects.fits import CHANNEL, Fits, Runner, accepted, attempt
from mssm_dist.model.effects.labelling import as_dataset, description
from mssm_dist.model.effects.questions import Grid, Question
from mssm_dist.model.prediction import COLUMNS

if TYPE_CHECKING:
    import xarray


class Effect:
    """Contrasts or means over time, from `effect` or `means` of results or of a model.

    With `over`, all methods use one estimator, which lacks the fixed smooths' penalties, and take
    their errors from the spread among those units. Without it they use the fitted model. Values are
    on the scale of the link. A model's results have no `channel`.

    Attributes
    ----------
    contrasts
        The label of each contrast or mean, such as "unrelated - related".
    times
        The times of the curves.

    Examples
    --------
    >>> md.open_results("results.zarr").effect("type").contrasts
    ('random - pseudoword', 'word - pseudoword')
    """

    def __init__(self, fits: Fits, question: Question) -> None:
        grid = Grid(fits, question)
        self._fits, self._focal, self._contrasts = fits, grid.focal, grid.contrasts()
        self._attrs = description(fits, grid, question.is_means)
        self._sandwiches: dict[str, dict[str, Sandwich]] = {}
        self.contrasts = tuple(self._contrasts.labels)
        self.times: Floats = self._contrasts.times.copy()
        self._require_terms()

    def __repr__(self) -> str:
        name = ", event ".join(self._attrs[key] for key in ("term", "event") if key in self._attrs)
        return f"<Effect {name}: {listing(self.contrasts)}; {len(self.times)} times>"

    @suggests_arguments
    def curves(
        self,
        over: str | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        client: Any = None,
    ) -> "xarray.Dataset":
        """The curves, with standard errors and intervals.

        Parameters
        ----------
        over
            The independent units: a column that is constant within series, or "series". None gives
            the model's penalized curves and its own errors.
        level
            The coverage of the intervals.
        simultaneous
            True widens the intervals into bands, each of which covers one curve at all its times.
        client
            A Dask client, whose workers then share the work of `over`, as in `test`.

        Returns
        -------
        xarray.Dataset
            `fit`, `se`, `lower` and `upper` over (channel, contrast, time).

        Examples
        --------
        >>> effect = md.open_results("results.zarr").effect("type", times=range(0, 400, 20))
        >>> effect.curves(over="subject")["fit"].shape
        (3, 2, 20)
        """
        require_level(level)
        require_flag("simultaneous", simultaneous)
        attrs = {"level": float(level), "band": "simultaneous" if simultaneous else "pointwise"}
        variables = self._columns(self._curves(over, client), level, simultaneous)
        return as_dataset(self._fits, self._contrasts, variables, self._described(over) | attrs)

    @suggests_arguments
    def test(
        self,
        over: str = "subject",
        method: str = "max_t",
        joint: bool = False,
        n_resamples: int = 5000,
        seed: int | None = 0,
        *,
        level: float = 0.95,
        adjacency: Any = None,
        threshold: float | None = None,
        client: Any = None,
    ) -> "xarray.Dataset":
        """Test where the contrasts are not zero, controlling errors over all that is tested.

        The null distribution comes from flipping the signs of the independent units' scores
        (Hemerik, Goeman and Finos 2020, JRSS B 82, 841), in all channels alike. Regions are
        corrected apart from the channels, among themselves.

        Parameters
        ----------
        over
            The independent units: a column that is constant within series, or "series".
        method
            "max_t", "tfce" (Smith and Nichols 2009), "cluster" (Maris and Oostenveld 2007) or
            "excess_mass" (Bullmore et al. 1999). Only "max_t" supports claims about single channels
            and times.
        joint
            True tests all contrasts together, with one F for each channel and time.
        n_resamples
            The number of random sign patterns. If there are no more than that, all are used.
        seed
            The seed of the random draws.
        level
            False alarms occur in a share 1 − level of studies.
        adjacency
            A dense or sparse matrix in the order of the channels without the regions, or MNE's pair
            of matrix and names. By default neighbours come from the study's positions. False leaves
            only time.
        threshold
            The t or F at which the last two form clusters. By default, that of a 5 % test.
        client
            A Dask client, whose workers then share the work on a results store, with a progress
            bar. The result is the same.

        Returns
        -------
        xarray.Dataset
            `curves(over)` with `statistic`, the family-wise `p_corrected`, and `cluster`, which
            numbers the significant clusters from 1. If `joint`, these three have no `contrast`.
            `windows` and `describe_test` take it.

        Examples
        --------
        >>> effect = md.open_results("results.zarr").effect("type", times=range(0, 400, 20))
        >>> effect.test(joint=True)["p_corrected"].dims
        ('channel', 'time')
        """
        require_flag("joint", joint)
        settings = Settings(over, method, n_resamples, seed, level, threshold)
        fits, points, runner = self._fits, self._contrasts.points, self._fits.runner(client)
        settings.require_units(fits.trials(over).units.count)
        neighbourhood = testing.Neighbourhood.of(fits, self._axis(joint), adjacency)
        scores = self._scores(over, UnitScores.of_rows, runner)
        columns = self._columns(self._of_units(scores), level, simultaneous=False)
        if joint:
            scores = self._scores(over, lambda each: UnitScores.of_sets(each, points.T))
        found, attrs = testing.corrected_test(
            fits, scores, neighbourhood, settings, runner, is_joint=bool(joint)
        )
        fits.warn_of_larger_units(over, self._focal)
        shape = (-1, len(self.times)) if joint else (-1, *points.shape)
        columns |= {name: values.reshape(shape) for name, values in found.items()}
        result = as_dataset(fits, self._contrasts, columns, self._described(over) | attrs)
        result["statistic"].attrs["long_name"] = attrs["statistic"]
        tested = {"tested": (CHANNEL, [name in scores for name in fits.channels])}
        return result.assign_coords(tested if fits.has_channels else {})

    @suggests_arguments
    def measure(
        self,
        kind: str,
        window: tuple[float, float],
        over: str | None = None,
        sign: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """An amplitude or a latency of each curve within a window, with its interval.

        The mean has a t interval. The others have intervals from 4,096 fixed draws of the curve.
        Nothing is corrected for the number of channels or contrasts.

        Parameters
        ----------
        kind
            "mean", "peak", "peak_latency", "fractional_area_latency" (the time that halves the
            area), or "onset" (the last time before the peak at half its height).
        window
            Its start and its end, which are both included.
        over
            The independent units, as in `curves`.
        sign
            "positive" or "negative": the component's direction. By default, that of each curve's
            largest value in size. The mean does not use it.
        level
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            By channel and contrast: `estimate`, `lower` and `upper`. The mean also has `se`, `df`
            and `p_value`. The others have their `sign`, and `at_edge`, which is true where the peak
            lies at an end of the window, or the onset before it.

        Examples
        --------
        >>> effect = md.open_results("results.zarr").effect("type")
        >>> list(effect.measure("mean", (300, 500), over="subject"))
        ['estimate', 'lower', 'upper', 'se', 'df', 'p_value']
        """
        choose("kind", kind, measuring.KINDS)
        require_level(level)
        if sign is not None:
            choose("sign", sign, tuple(SIGNS))
        inside = measuring.times_in(window, self._contrasts.times, kind)
        points, times = self._contrasts.points[:, inside], self._contrasts.times[inside]
        if kind == measuring.MEAN:
            means = self._means(over, points)
            rows = {name: measuring.mean_rows(each, level) for name, each in means.items()}
        else:
            rows = {
                name: [
                    measuring.component_row(kind, each, own, times, sign, level) for own in points
                ]
                for name, each in self._curves(over).items()
            }
        table = measuring.as_table(self._fits, self._contrasts.labels, kind, rows)
        attrs = self._described(over) | {"measure": kind, "window": (times[0], times[-1])}
        if kind not in (measuring.MEAN, "peak"):
            attrs["units"] = attrs.get("time_units", "")
        table.attrs.update(attrs, level=float(level))
        return table

    def _require_terms(self) -> None:
        # A channel that lacks a level says nothing of the formula. It is left out later.
        matrix = attempt(self._contrasts.matrix, self._fits.example.estimate.design)
        if not isinstance(matrix, InputError) and not matrix.count_nonzero():
            raise InputError(
                f"The model has no term for {self._attrs['term']!r}, so it takes this effect to be "
                "zero. Fit a formula with such a term, as suggest_formula() writes for the "
                f"predictors {list(dict.fromkeys([*self._focal, ':'.join(self._focal)]))}."
            )

    def _described(self, over: str | None) -> dict[str, Any]:
        return self._attrs | ({} if over is None else {"over": over})

    def _curves(self, over: str | None, client: Any = None) -> dict[str, Curves]:
        if over is not None:
            scores = self._scores(over, UnitScores.of_rows, self._fits.runner(client))
            return self._of_units(scores)
        return self._of_models(sparse.eye_array(self._contrasts.points.size, format="csr"))

    def _means(self, over: str | None, points: Ints) -> dict[str, Curves]:
        """With one point for each row of `points`."""
        if over is not None:
            scores = self._scores(over, lambda each: UnitScores.of_means(each, points))
            testing.warn_of_untested_points(scores, len(points) * len(scores))
            return {name: Curves.of_units(each, len(points)) for name, each in scores.items()}
        window = np.isin(np.arange(len(self.times)), points[0])[None] / points.shape[1]
        return self._of_models(sparse.kron(sparse.eye_array(len(points)), window, format="csr"))

    def _of_models(self, combinations: Any) -> dict[str, Curves]:
        def of_channel(name: str) -> Curves:
            estimate = self._fits.state(name).estimate
            matrix = sparse.csr_array(combinations @ self._contrasts.matrix(estimate.design))
            return Curves.of_model(estimate, matrix)

        with one_blas_thread():
            return accepted({name: attempt(of_channel, name) for name in self._fits.fitted})

    def _of_units(self, scores: Mapping[str, UnitScores]) -> dict[str, Curves]:
        n_points = self._contrasts.points.size
        testing.warn_of_untested_points(scores, n_points * len(scores))
        return {name: Curves.of_units(each, n_points) for name, each in scores.items()}

    def _scores(
        self, over: str, select: Callable[[Sandwich], UnitScores], runner: Runner | None = None
    ) -> dict[str, UnitScores]:
        """The study is read once for each `over`."""
        fits = self._fits
        if not isinstance(over, str) or over not in self._sandwiches:
            self._sandwiches[over] = testing.sandwiches_of(
                fits, fits.converged, self._contrasts, over, runner or Runner()
            )
        with one_blas_thread():
            return accepted({n: attempt(select, s) for n, s in self._sandwiches[over].items()})

    def _columns(
        self, curves: Mapping[str, Curves], level: float, simultaneous: bool
    ) -> dict[str, Floats]:
        points, channels = self._contrasts.points, self._fits.channels
        values = np.full((len(COLUMNS), len(channels), points.size), np.nan)
        for name, each in curves.items():
            values[:, channels.index(name)] = each.columns(level, points if simultaneous else None)
        return dict(zip(COLUMNS, values.reshape(len(COLUMNS), -1, *points.shape), strict=True))

    def _axis(self, joint: bool) -> Axis:
        """Each contrast is a curve of its own."""
        labels, times = [""] if joint else self._contrasts.labels, self._contrasts.times
        points = pd.DataFrame(
            {"time": np.tile(times, len(labels)), "contrast": np.repeat(labels, len(times))}
        )
        return Axis.of(points, points, "time")
