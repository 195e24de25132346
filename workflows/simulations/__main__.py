"""Run the paper's simulation studies: python -m workflows.simulations [STUDY]... [--size paper]"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer
from dask.system import CPU_COUNT
from distributed import Client, as_completed
from rich.console import Console
from rich.progress import track

from mssm_dist.jobs.cluster.local import local_client
from workflows.simulations import outcomes
from workflows.simulations.baseline import baseline, has_mgcv
from workflows.simulations.studies import Cell, cells, replicate

PAPER_REPLICATES = {1: 500, 2: 100, 3: 100, 4: 100}
_SEEDS_PER_TASK = {1: 10, 2: 1, 3: 5, 4: 5}


@dataclass(frozen=True)
class Block:
    """Some replicates of one cell, by us or by mgcv. Its file exists once it is done."""

    cell: Cell
    seeds: range
    n_draws: int
    by_mgcv: bool

    @property
    def name(self) -> str:
        author = "mgcv" if self.by_mgcv else f"draws{self.n_draws}"
        return f"{self.cell.name}-{author}-{self.seeds.start}-{self.seeds.stop}"

    def run(self) -> str:
        if self.by_mgcv:
            records = list(baseline(self.cell, self.seeds))
        else:
            records = [
                {"seed": seed} | record
                for seed in self.seeds
                for record in replicate(self.cell, seed, self.n_draws)
            ]
        place = {"family": self.cell.family, "setting": self.cell.setting}
        return json.dumps([place | record for record in records])


def blocks(wanted: list[Cell], n_replicates: int, n_draws: int, n_by_mgcv: int) -> list[Block]:
    size = _SEEDS_PER_TASK[wanted[0].study]
    return [
        Block(cell, range(start, min(start + size, count)), n_draws, by_mgcv)
        for cell in wanted
        for by_mgcv, count in ((False, n_replicates), (True, min(n_replicates, n_by_mgcv)))
        for start in range(0, count, size)
    ]


def gather(wanted: list[Block], folder: Path, client: Client) -> pd.DataFrame:
    """Run the blocks that have no file yet, and read them all."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = {block: folder / f"{block.name}.json" for block in wanted}
    futures = {
        client.submit(block.run, key=f"replicates-{block.name}"): path
        for block, path in paths.items()
        if not path.exists()
    }
    finished = as_completed(futures, loop=client.loop)
    for future in track(finished, "replicates", len(futures), console=Console(stderr=True)):
        draft = futures[future].with_suffix(".partial")
        draft.write_text(future.result())
        draft.replace(futures[future])
    return pd.DataFrame(
        [record for path in paths.values() for record in json.loads(path.read_text())]
    )


def main(
    studies: Annotated[list[int] | None, typer.Argument(min=1, max=4)] = None,
    size: Annotated[str, typer.Option(help="quick, paper, or replicates per cell.")] = "quick",
    draws: Annotated[int, typer.Option(help="Of λ, for the sampled forms of the cAIC.")] = 200,
    mgcv: Annotated[int, typer.Option(help="The most replicates per cell that mgcv fits.")] = 500,
    output: Path = Path("build/simulations"),
    scheduler: Annotated[str | None, typer.Option(help="By default a local cluster.")] = None,
) -> None:
    """Write each study's table and figure. A run that was stopped goes on where it was."""
    if size not in ("quick", "paper") and not (size.isdecimal() and int(size)):
        raise typer.BadParameter(
            "Use quick, paper, or a number of replicates.", param_hint="--size"
        )
    quick = size == "quick"
    n_by_mgcv = mgcv if not quick and has_mgcv() else 0
    with local_client(CPU_COUNT) if scheduler is None else Client(scheduler) as client:
        for study in studies or PAPER_REPLICATES:
            count = {"quick": 1, "paper": PAPER_REPLICATES[study]}.get(size) or int(size)
            wanted = blocks(cells(study, quick=quick), count, 8 if quick else draws, n_by_mgcv)
            table = outcomes.write(study, gather(wanted, output / "replicates", client), output)
            print(
                f"Simulation {study}, replicates per cell: {count}\n{table.round(4).to_string()}\n"
            )


if __name__ == "__main__":
    typer.run(main)
