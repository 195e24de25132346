"""A model and a job's results as HTML, for notebooks. Neither reads the study."""

from collections.abc import Sequence
from html import escape

import pandas as pd

from mssm_dist.fitting.estimate import Estimate, not_converged
from mssm_dist.text import one_line

PROBLEMS_FIRST = ("failed", "not_converged", "pending", "ok")

_MOST_ROWS = 12


def model_html(estimate: Estimate) -> str:
    facts = [
        f"{estimate.family.name} family",
        f"{estimate.n_obs:,} rows",
        f"edf {estimate.term_edf.sum():,.1f}",
        f"scale {estimate.reported_scale:.4g}",
        *(
            [f"{errors.label} {errors.correlation:.3f}"]
            if (errors := estimate.errors).is_serial
            else []
        ),
        *[f"converged after {estimate.n_iter} iterations"] * estimate.converged,
        *["approximate intervals (L-qEFS)"] * (estimate.spec.method == "lqefs"),
    ]
    parts = list(estimate.design.parts())
    terms = pd.DataFrame(
        {"coefficients": [run.stop - run.start for *_, run in parts], "edf": estimate.term_edf},
        index=[label for label, *_ in parts],
    )
    problems = [*([] if estimate.converged else [not_converged(estimate)]), *estimate.warnings]
    return _card("Model", estimate.spec.formula, ", ".join(facts), problems, terms, 4 * _MOST_ROWS)


def results_html(
    path: str, formula: str | Sequence[str] | dict[str, str], table: pd.DataFrame
) -> str:
    shown = problems_first(table)
    shown = shown.loc[:, (shown.notna() & (shown != "")).any()]
    return _card(f"Results in {path}", formula, totals(table), [], shown, _MOST_ROWS)


def problems_first(table: pd.DataFrame) -> pd.DataFrame:
    """The table of a job's channels by status, and among equals those with a message first."""
    rank = 2 * table["status"].map(PROBLEMS_FIRST.index) + (table["message"] == "")
    return table.iloc[rank.to_numpy().argsort(kind="stable")]


def totals(table: pd.DataFrame) -> str:
    counts = problems_first(table)["status"].value_counts(sort=False)
    return ", ".join(f"{n} {status.replace('_', ' ')}" for status, n in counts.items())


def _card(
    title: str,
    formula: str | Sequence[str] | dict[str, str],
    facts: str,
    problems: Sequence[str],
    table: pd.DataFrame,
    most_rows: int,
) -> str:
    lines = [
        f"<p><b>{escape(title)}</b><br><code>{escape(one_line(formula))}</code></p>",
        f"<p>{escape(facts)}</p>",
        *(f"<p><b>Warning:</b> {escape(problem)}</p>" for problem in problems),
        table.head(most_rows).to_html(na_rep="", float_format="{:.5g}".format, border=0),
        *[f"<p>and {len(table) - most_rows:,} more</p>"] * (len(table) > most_rows),
    ]
    # These classes keep a notebook from setting the text between two `$` as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</div>'
