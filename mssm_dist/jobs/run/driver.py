"""The driver: it fits the channels of a prepared job by the strategy that suits them."""

from collections.abc import Sequence

from distributed import Client

from mssm_dist.jobs.cluster.dispatch import Dispatcher
from mssm_dist.jobs.progress import Reporter
from mssm_dist.jobs.run.by_channel import ByChannel
from mssm_dist.jobs.run.ledger import Ledger
from mssm_dist.jobs.run.preparation import Prepared
from mssm_dist.jobs.run.sharded import Sharded
from mssm_dist.jobs.run.strategy import choose_strategy
from mssm_dist.jobs.run.tasks import Channel, Context
from mssm_dist.store.results_format import Outcome, ResultsWriter

_KILLED = (
    "Its worker died each time that this channel was fitted, also when it ran alone. The usual "
    'cause is too little memory: give the workers more, or try strategy="sharded".'
)


class Driver:
    def __init__(
        self, prepared: Prepared, writer: ResultsWriter, client: Client, report: Reporter
    ) -> None:
        self._prepared, self._writer = prepared, writer
        self._dispatcher = Dispatcher(client, report)
        self.outcomes: dict[str, Outcome] = {}

    def run(self, slots: Sequence[int]) -> None:
        """Fit the channels in these slots of the output."""
        prepared, dispatcher = self._prepared, self._dispatcher
        channels = [Channel(prepared.channels[slot], slot) for slot in slots]
        ledger = Ledger(self._writer, dispatcher, len(channels), self.outcomes)
        strategy = choose_strategy(
            prepared.job.strategy, prepared.plan, len(slots), dispatcher.workers()
        )
        context = Context(prepared.study, prepared.plan, self._writer)
        try:
            dispatcher.report(strategy=str(strategy))
            runner = (Sharded if strategy.name == "sharded" else ByChannel)(
                context, dispatcher, ledger
            )
            # Dask blames a worker's death on all its tasks, so each suspect runs again alone.
            for suspect in runner.run(channels):
                if runner.run([suspect]):
                    ledger.fail(suspect, _KILLED)
        finally:
            dispatcher.cancel_all()
