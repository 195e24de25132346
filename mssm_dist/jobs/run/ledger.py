"""The driver's record of how each channel ended."""

from dataclasses import dataclass

from mssm_dist.jobs.cluster.dispatch import Dispatcher
from mssm_dist.jobs.run.tasks import Channel
from mssm_dist.store.results_format import Outcome, ResultsWriter


@dataclass(frozen=True)
class Ledger:
    writer: ResultsWriter
    dispatcher: Dispatcher
    n_channels: int
    outcomes: dict[str, Outcome]

    def report(self, channel: str | None = None) -> None:
        self.dispatcher.report(
            stage="fit", done=len(self.outcomes), total=self.n_channels, channel=channel, reml=()
        )

    def finish(self, channel: Channel, outcome: Outcome) -> None:
        self.outcomes[channel.name] = outcome
        self.report()

    def fail(self, channel: Channel, message: str) -> None:
        self.outcomes[channel.name] = self.writer.write_state(channel.slot, "failed", message)
