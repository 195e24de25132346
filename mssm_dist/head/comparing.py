"""`compare`: models in this process, or the channels of results stores as Dask tasks."""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

import pandas as pd

from mssm_dist.arguments import require_count, require_seed
from mssm_dist.errors import InputError, ModelWarning, listing
from mssm_dist.model import comparison
from mssm_dist.model.information import resolve_correction
from mssm_dist.model.model import Model, state_of

if TYPE_CHECKING:
    from distributed import Client

    from mssm_dist.head.results import Results


def compare(
    *models: "Model | Results",
    correction: str = "auto",
    n_draws: int = 200,
    seed: int = 0,
    workers: int | None = None,
    client: "Client | None" = None,
) -> pd.DataFrame:
    """Tabulate the corrected cAIC of models that were fitted to the same response and rows.

    Models are numbered from 0 as they are given. `delta` is the distance from the lowest cAIC.
    Results stores give a row for each channel and model, without the channels that have no model
    in some store.

    Parameters
    ----------
    correction, n_draws, seed
        As in `Model.caic`. All models get the same correction.
    workers, client
        For results stores, as in `Job.run`.
    """
    resolve_correction(correction, [])
    require_count("n_draws", n_draws)
    require_seed(seed)
    if len(models) < 2:
        raise InputError("compare() takes two models or more, as in compare(small, large).")
    if len(single := [model for model in models if isinstance(model, Model)]) == len(models):
        table, messages = _of_models(single, correction, n_draws, seed, same_rows=False)
    else:
        from mssm_dist.head.results import Results

        if len(stores := [each for each in models if isinstance(each, Results)]) < len(models):
            kinds = listing(dict.fromkeys(type(model).__name__ for model in models))
            raise InputError(f"compare() takes only models, or only results stores, not {kinds}.")
        table, messages = _of_stores(stores, (correction, n_draws, seed), workers, client)
    for message in messages:
        warnings.warn(message, ModelWarning, stacklevel=2)
    return table


def _of_models(
    models: Sequence[Model], correction: str, n_draws: int, seed: int, *, same_rows: bool
) -> tuple[pd.DataFrame, list[str]]:
    messages = comparison.doubts(models, same_rows)
    return comparison.tabulate(models, correction, n_draws, seed), messages


def _of_stores(
    stores: Sequence["Results"],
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
    comparison.doubts(*_opened(stores, channels[0]))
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


def _opened(stores: Sequence["Results"], channel: str) -> tuple[list[Model], bool]:
    """The channel's models, and whether their rows are known to be the same without a look."""
    from mssm_dist.head.results import store_of

    models = [store[channel] for store in stores]
    specs = [state_of(model).estimate.spec for model in models]
    sources = {
        (
            store_of(store).origin.study_fingerprint,
            spec.response,
            spec.parsed.failures,
            spec.weights,
            spec.event,
        )
        for store, spec in zip(stores, specs, strict=True)
    }
    # A model drops all that one with fewer columns drops, so their counts of rows tell the rest.
    columns = [set(spec.columns) for spec in specs]
    drop_alike = not any(m.n_dropped for m in models) or set.intersection(*columns) in columns
    return models, len(sources) == 1 and drop_alike


def _of_channel(
    paths: Sequence[str], channel: str, options: tuple[str, int, int]
) -> tuple[pd.DataFrame, list[str]]:
    from mssm_dist.head.results import Results

    models, same_rows = _opened([Results(path) for path in paths], channel)
    try:
        return _of_models(models, *options, same_rows=same_rows)
    except InputError as error:
        raise InputError(f"In {channel!r}: {error}") from None
