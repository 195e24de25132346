"""The driver: it fits the channels of a prepared job by the strategy that suits them."""

from distributed import Client

from mssm_dist.jobs.cluster.dispatch import Dispatcher
from mssm_dist.jobs.cluster.progress import Progress, Reporter
from mssm_dist.jobs.run.by_channel import ByChannel
from mssm_dist.jobs.run.ledger import Ledger
from mssm_dist.jobs.run.overlap import AlongRecordings
from mssm_dist.jobs.run.preparation import Prepared
from mssm_dist.jobs.run.sharded import Sharded
from mssm_dist.jobs.run.strategy import Strategy, choose_strategy
from mssm_dist.jobs.run.tasks import Channel, Context
from mssm_dist.store.results_format import Outcome, ResultsWriter

_KILLED = (
    "Its worker died each time that this channel was fitted, also when it ran alone. The usual "
    "cause is too little memory: give the workers more (--worker-memory, or fewer --workers), "
    'or try strategy="sharded".'
)


def fit_channels(
    client: Client, prepared: Prepared, writer: ResultsWriter, slots: list[int], report: Reporter
) -> list[Outcome]:
    """Fit the channels in these slots of the output, and return how each of them ended."""
    report(Progress("starting", 1, 1))
    dispatcher, plan = Dispatcher(client, report), prepared.plan
    channels = [Channel(prepared.channels[slot], slot) for slot in slots]
    ledger = Ledger(writer, dispatcher, len(channels), {})
    strategy = choose_strategy(prepared.job.strategy, plan, len(slots), dispatcher.workers())
    if is_shared := prepared.job.smoothing == "shared":
        strategy = Strategy("channels", "they share one smoothing")
    if plan.spec.overlap:
        strategy = Strategy("channels", "one pass along the recordings serves them all")
    by_channel = AlongRecordings if plan.spec.overlap else ByChannel
    context = Context(prepared.study, plan, writer)
    try:
        dispatcher.report(strategy=str(strategy))
        runner = (
            Sharded(context, dispatcher, ledger)
            if strategy.name == "sharded"
            else by_channel(context, dispatcher, ledger, shares_smoothing=is_shared)
        )
        # Dask blames a worker's death on all its tasks, so each lost channel runs again alone.
        for lost in runner.run(channels):
            if runner.run([lost]):
                ledger.fail(lost, _KILLED)
    finally:
        dispatcher.cancel_all()
    return list(ledger.outcomes.values())
