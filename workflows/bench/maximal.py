"""The maximal mixed model of a 2 × 2 design with crossed subjects and items, against lme4."""

import numpy as np
import pandas as pd
from scipy import special

from workflows.bench.bench import Bench
from workflows.bench.cases import speed
from workflows.bench.report import Figure

_TERMS = "a * b + (a * b | subject) + (a | item)"


def maximal(bench: Bench) -> list[Figure]:
    """Correlated effects of 60 subjects and 200 items, against lmer and glmer, on one core."""
    table = bench.scratch / "maximal.csv"
    trials(*((8, 12) if bench.tiny else (60, 200))).to_csv(table, index=False)
    lmer = bench.fit_r("lmer", table, f"y ~ {_TERMS}")
    ours = bench.fit_ours(table, formula=f"y ~ {_TERMS}")
    assert ours.reml is not None
    assert lmer.reml is not None
    both = f"{ours.reml:.5f} against {lmer.reml:.5f}"
    glmer = bench.fit_r("glmer", table, f"hit ~ {_TERMS}")
    binomial = bench.fit_ours(table, formula=f"hit ~ {_TERMS}", family="binomial")
    return [
        speed(ours, lmer, "lmer", at_least=5),
        Figure("REML criterion less lmer's", ours.reml - lmer.reml, "", both, at_most=1e-3),
        speed(binomial, glmer, "glmer", at_least=10),
    ]


CASES = {"maximal": maximal}


def trials(n_subjects: int, n_items: int) -> pd.DataFrame:
    """Each subject sees each item once, in a Latin square."""
    rng = np.random.default_rng(0)
    subject, item = np.divmod(np.arange(n_subjects * n_items), n_items)
    a, b = (subject + item) % 2, (subject // 2 + item // 2) % 2
    columns = np.c_[np.ones(len(a)), a, b, a * b]
    mean = columns @ [0.2, 0.3, -0.2, 0.1]
    for level, size in (subject, 4), (item, 2):
        root = 0.4 * np.eye(size) + 0.15 * np.tri(size, k=-1)
        effects = rng.normal(size=(level.max() + 1, size)) @ root.T
        mean += np.sum(columns[:, :size] * effects[level], axis=1)
    codes = {"subject": subject, "item": item, "a": a, "b": b}
    table = pd.DataFrame({name: [f"{name}{n}" for n in each] for name, each in codes.items()})
    return table.assign(y=rng.normal(mean), hit=rng.binomial(1, special.expit(mean)))
