"""Turn tables into the contents of a study: open, concatenate, scan and reshape them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from mssm_dist.errors import InputError
from mssm_dist.importers.tables.concatenation import concat
from mssm_dist.importers.tables.formats import open_table
from mssm_dist.importers.tables.reshaping import reshape
from mssm_dist.importers.tables.roles import NO_TIME, TableOptions
from mssm_dist.importers.tables.scanning import scan
from mssm_dist.importers.tables.spill import spill_beside
from mssm_dist.store import files
from mssm_dist.store.study_format import ImportNotes
from mssm_dist.store.study_writer import Contents


@contextmanager
def read_tables(
    sources: Sequence[object], options: TableOptions, study: files.Location
) -> Iterator[Contents]:
    """Yield the contents for a new study at `study`. Read the blocks inside the context."""
    if options.time == NO_TIME:
        raise InputError("time must be the name of a column, and cannot be empty.")
    with spill_beside(study) as spill:
        table = open_table(sources[0], options) if len(sources) == 1 else concat(sources, options)
        reshaped = reshape(scan(table, options, spill).merged(spill), options)
        yield Contents(
            replace(reshaped.metadata, units=table.units), reshaped.blocks(), table.notes
        )


def read_variables(source: object, options: TableOptions) -> tuple[pd.DataFrame, ImportNotes]:
    """Read a small table without a time, such as trial variables, into a DataFrame.

    Types are inferred as for any table. `options.series` serves only to find the header.
    """
    options = replace(options, time=NO_TIME)
    with spill_beside(None) as spill:
        scanned = scan(open_table(source, options), options, spill)
        columns = {
            name: column.values(np.concatenate([part.read() for part in column.parts]))
            for name, column in scanned.columns.items()
        }
    return pd.DataFrame(columns), scanned.table.notes
