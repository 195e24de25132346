"""`compare`: models in this process, or the channels of results stores as Dask tasks."""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

import pandas as pd

from mssm_dist.arguments import require_count, require_seed
from mssm_dist.errors import InputError, ModelWarning, listing
from mssm_dist.head.results import Results, store_of
from mssm_dist.model import comparison
from mssm_dist.model.information import resolve_correction
from mssm_dist.model.model import Model, state_of

if TYPE_CHECKING:
    from distributed import Client


def compare(
    *models: Model | Results,
    correction: str = "auto",
    n_draws: int = 200,
    seed: int = 0,
    workers: int | None = None,
    client: "Client | None" = None,
) -> pd.DataFrame:
    """Compare models of the same response and rows by their corrected conditional AIC.

    Parameters
    ----------
    *models
        Two or more models, or two or more results stores.
    correction
        As in `Model.caic`. All models get the same correction.
    n_draws
        How many values of λ "mc" and "importance" draw.
    seed
        The seed of the random draws.
    workers
        For results stores, the number of local worker processes, as in `Job.run`.
    client
        For results stores, a Dask client to use in place of local workers.

    Returns
    -------
    pandas.DataFrame
        A row for each model, numbered from 0 as given. `delta` is the distance from the lowest
        `caic`. Results stores give a row for each channel and model, without the channels that have
        no model in some store.

    Examples
    --------
    >>> x = np.linspace(0, 6, 200)
    >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
    >>> model = md.fit("y ~ s(x)", data)
    >>> print(md.compare(md.fit("y ~ x", data), model)["caic"].idxmin())
    1
    """
    resolve_correction(correction, [])
    require_count("n_draws", n_draws)
    require_seed(seed)
    if len(models) < 2:
        raise InputError("compare() takes two models or more, as in compare(small, large).")
    if len(single := [model for model in models if isinstance(model, Model)]) == len(models):
        table, messages = _of_models(single, correction, n_draws, seed, same_rows=False)
    elif len(stores := [each for each in models if isinstance(each, Results)]) == len(models):
        table, messages = _of_stores(stores, (correction, n_draws, seed), workers, client)
    else:
        kinds = listing(dict.fromkeys(type(model).__name__ for model in models))
        raise InputError(f"compare() takes only models, or only results stores, not {kinds}.")
    for message in messages:
        warnings.warn(message, ModelWarning, stacklevel=2)
    return table


def _of_models(
    models: Sequence[Model], correction: str, n_draws: int, seed: int, *, same_rows: bool
) -> tuple[pd.DataFrame, list[str]]:
    messages = comparison.require_comparable([state_of(model) for model in models], same_rows)
    return comparison.tabulate(models, correction, n_draws, seed), messages


def _of_stores(
    stores: Sequence[Results],
    options: tuple[str, int, int],
    workers: int | None,
    client: "Client | None",
) -> tuple[pd.DataFrame, list[str]]:
    from dask.system import CPU_COUNT

    from mssm_dist.jobs.cluster.dispatch import Dispatcher
    from mssm_dist.jobs.cluster.local import local_client, require_one_cluster

    require_one_cluster(workers, client)
    fitted = [set(store.fitted_channels) for store in stores]
    everywhere = dict.fromkeys(channel for store in stores for channel in store.channels)
    channels = [name for name in everywhere if all(name in names for names in fitted)]
    if not channels:
        raise InputError("No channel has a model in all of these results. Fit the same channels.")
    models, same_rows = _opened(stores, channels[0])
    comparison.require_comparable([state_of(model) for model in models], same_rows)
    paths, size = [store.path for store in stores], workers or min(CPU_COUNT, len(channels))
    with local_client(size) if client is None else nullcontext(client) as cluster:
        dispatcher = Dispatcher(cluster, lambda _: None)
        futures = [
            dispatcher.submit(f"compare-{name}", _of_channel, paths, name, options)
            for name in channels
        ]
        found = dict(zip(channels, map(dispatcher.result, futures), strict=True))
    by_message: dict[str, list[str]] = {}
    for name, (_, messages) in found.items():
        for message in messages:
            by_message.setdefault(message, []).append(name)
    messages = [f"In {listing(names)}: {message}" for message, names in by_message.items()]
    if left_out := [name for name in everywhere if name not in found]:
        messages.append(f"Left out, for lack of a model in some results: {listing(left_out, 300)}.")
    table = pd.concat({name: table for name, (table, _) in found.items()}, names=["channel"])
    table.attrs["left_out"] = left_out
    return table, messages


def _opened(stores: Sequence[Results], channel: str) -> tuple[list[Model], bool]:
    """The channel's models, and whether their rows are known to be the same without a look."""
    models = [store[channel] for store in stores]
    specs = [state_of(model).estimate.spec for model in models]
    studies = {store_of(store).origin.study_fingerprint for store in stores}
    responses = {(spec.response, spec.parsed.failures, spec.weights, spec.event) for spec in specs}
    # A model drops all that one with fewer columns drops, so their counts of rows tell the rest.
    columns = [set(spec.columns) for spec in specs]
    # That fails where each kind of event has its own columns.
    are_nested = set.intersection(*columns) in columns and not any(s.overlap for s in specs)
    drop_alike = are_nested or not any(model.n_dropped for model in models)
    return models, len(studies) == len(responses) == 1 and drop_alike


def _of_channel(
    paths: Sequence[str], channel: str, options: tuple[str, int, int]
) -> tuple[pd.DataFrame, list[str]]:
    models, same_rows = _opened([Results(path) for path in paths], channel)
    try:
        return _of_models(models, *options, same_rows=same_rows)
    except InputError as error:
        raise InputError(f"In {channel!r}: {error}") from None
