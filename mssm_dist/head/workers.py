"""Running the steps of a test on Dask workers, with a progress bar."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import Progress

from mssm_dist.jobs.cluster.dispatch import Dispatcher
from mssm_dist.jobs.cluster.local import require_one_cluster
from mssm_dist.model.effects.fits import Runner

T = TypeVar("T")


class DaskRunner(Runner):
    def __init__(self, client: Any) -> None:
        require_one_cluster(None, client)
        self._dispatcher = Dispatcher(client, lambda _: None)
        self.n_workers = max(1, len(self._dispatcher.workers()))

    def map(
        self, stage: str, function: Callable[[Any, Any], T], shared: object, parts: Iterable[object]
    ) -> list[T]:
        dispatcher, console = self._dispatcher, Console(stderr=True)
        is_watched = console.is_terminal or console.is_jupyter
        try:
            sent = dispatcher.share(f"{stage}-input", shared)
            futures = [dispatcher.submit(stage, function, sent, part) for part in parts]
            with Progress(console=console, transient=True, disable=not is_watched) as bar:
                for _ in bar.track(
                    dispatcher.as_completed(futures), len(futures), description=stage
                ):
                    pass
            return [dispatcher.result(future) for future in futures]
        finally:
            dispatcher.cancel_all()
