"""The statistic of the whole-head test and its resamples, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import mssm_dist as md
from mssm_dist.head.permutation import Difference
from mssm_dist.inference.by_unit.unit_rows import Trials, Units, UnitScorer
from mssm_dist.inference.by_unit.unit_scores import UnitScores
from mssm_dist.model.model import state_of
from mssm_dist.terms.rows import Rows

FIXED = 'eeg ~ type + s(time, by=type, bs="ps", k=5)'
SUBJECTS = ' + s(time, subject, bs="fs", m=1, k=4)'
TRIALS = ' + s(time, series, bs="fs", m=1, k=3)'
A = pd.DataFrame({"time": np.linspace(0, 9, 7), "type": "a", "w": 0.5, "shift": 0.0})
B = A.assign(type="b")
ITEM_SIGNS = np.random.default_rng(4).choice([-1.0, 1.0], (3, 12))


def trials(between=False):
    """Eight subjects see twelve items, in trials of ten samples."""
    random = np.random.default_rng(1)
    subject, item, time = np.indices((8, 12, 10)).reshape(3, -1)
    series = 12 * subject + item
    frame = pd.DataFrame({"subject": subject, "item": item, "series": series}).astype("category")
    is_b = subject < 3 if between else item % 3 == 0
    curves = random.normal(size=(8, 2, 10))[subject, is_b.astype(int), time]
    eeg = curves + random.normal(size=96)[series] + random.normal(size=12)[item] / 2
    return frame.assign(
        time=time.astype(float),
        type=np.where(is_b, "b", "a"),
        w=random.random(96)[series],
        weight=random.uniform(0.5, 2, len(time)),
        shift=random.normal(size=len(time)) / 4,
        eeg=eeg + random.normal(size=len(time)) + 0.1 * time * is_b,
    )


def scores_of(frame, estimate, over="subject", a=A, b=B):
    units = Units(over, frame.drop_duplicates("series")[over].cat.codes.to_numpy())
    constant = frozenset({"subject", "item", "series", "type", "w"})
    scorer = UnitScorer(Trials(frame, constant, units), Difference.of(estimate, a, b))
    return UnitScores.of_rows(scorer(estimate, {"eeg": frame["eeg"].to_numpy()}))


def fitted(formula, frame, **options):
    return state_of(md.fit(formula, frame, series="series", time="time", **options)).estimate


def dense_statistics(frame, estimate, over, signs, nested, crossed=()):
    """By generalized least squares, with each unit's covariance matrix written out."""
    frame, design = frame.dropna(), estimate.design
    X, offset = design.matrix(Rows(frame)).toarray(), design.offset(Rows(frame))
    S = design.penalties.among(design.penalty_map @ estimate.smoothing, np.arange(design.n_coef))
    labels = np.array([design.label_of(column) for column in range(design.n_coef)])
    is_nested, y = np.isin(labels, nested), frame["eeg"].to_numpy() - offset
    weights = frame["weight"].to_numpy() if estimate.spec.weights else np.ones(len(y))
    if estimate.family.name == "poisson":
        mean = np.exp(X @ estimate.coef + offset)
        y, weights = X @ estimate.coef + frame["eeg"].to_numpy() / mean - 1, weights * mean
    time, series = frame["time"].to_numpy(), frame["series"].cat.codes.to_numpy()
    V = (estimate.errors.correlation or 0.0) ** np.abs(time[:, None] - time) * (
        series[:, None] == series
    )
    Z, penalty = X[:, is_nested], np.diag(S)
    V = V / np.sqrt(np.outer(weights, weights)) + Z / np.diag(S)[is_nested] @ Z.T
    X, S = X[:, ~is_nested], np.diag((np.diag(S) * np.isin(labels, crossed))[~is_nested])
    random = {label for label, term, _ in design.parts() if term.random}
    C = (design.matrix(Rows(A), random) - design.matrix(Rows(B), random)).toarray()[:, ~is_nested]
    units = list(frame.groupby(over, observed=True).indices.values())
    weighted = [linalg.solve(V[np.ix_(rows, rows)], X[rows]).T for rows in units]
    M = np.array([each @ X[rows] for each, rows in zip(weighted, units, strict=True)])
    r = np.array([each @ y[rows] for each, rows in zip(weighted, units, strict=True)])
    inverse = linalg.pinvh(M.sum(axis=0) + S, rtol=1e-11)
    W, coef = C @ inverse, inverse @ r.sum(axis=0)
    leverage = np.einsum("gtp,pq,gtq->gt", W @ M, inverse, W @ M) / np.sum(W @ M * W, axis=2)

    def t(scores, coef, extra=0.0, shift=0.0):
        variance = np.sum(((scores - M @ coef) @ W.T) ** 2 / (1 - leverage), 0)
        return (C @ coef + shift) / np.sqrt(variance + extra)

    under_null = r - M @ (coef - W.T @ linalg.pinvh(W @ C.T, rtol=1e-10) @ C @ coef)
    flipped = [t(s[:, None] * under_null, inverse @ (s @ under_null)) for s in signs]
    if not crossed:
        return t(r, coef), np.array(flipped)
    # Each row's weight in the estimate, times its residual without and with the item's effect.
    by_row, is_crossed = W @ linalg.solve(V, X).T, np.isin(labels, crossed)[~is_nested]
    nested_fit = Z / penalty[is_nested] @ Z.T @ linalg.solve(V, y - X @ coef)
    of_trials = labels[is_nested] == "s(time,series)"
    nested_fit -= (Z / penalty[is_nested] * of_trials) @ Z.T @ linalg.solve(V, y - X @ coef)
    residuals = [y - X @ each - nested_fit for each in (coef, coef * ~is_crossed)]
    conditional, marginal = (pd.DataFrame((by_row * e).T).groupby(series).sum() for e in residuals)
    items = marginal.groupby(frame.drop_duplicates("series")["item"].cat.codes.to_numpy()).sum()
    squares, n = (items**2).sum().to_numpy(), len(items)
    added = np.maximum(squares * n / (n - 2) - (conditional * marginal).sum().to_numpy(), 0)
    assert added.any()
    errors = ITEM_SIGNS @ items.to_numpy() * np.sqrt(added / squares)
    flipped = [
        t(s[:, None] * under_null, inverse @ (s @ under_null), (n * added - e**2) / (n - 1), e)
        for s, e in zip(signs, errors, strict=True)
    ]
    return t(r, coef, added), np.array(flipped)


def with_gaps(frame):
    is_lost = (np.random.default_rng(2).random(len(frame)) < 0.1) | (frame["series"] == 5)
    return frame.assign(eeg=frame["eeg"].mask(is_lost))


def as_counts(frame):
    return frame.assign(eeg=np.random.default_rng(3).poisson(np.exp(frame["eeg"] / 3)) * 1.0)


BOTH = ["s(time,subject)", "s(time,series)"]
CASES = {
    "no random term": (FIXED, trials(), {}, "subject", [], []),
    "between": (FIXED + SUBJECTS + TRIALS, trials(between=True), {}, "subject", BOTH, []),
    "gaps, weights, offset and AR(1)": (
        FIXED + SUBJECTS + TRIALS + " + offset(shift)",
        with_gaps(trials()),
        {"weights": "weight", "ar1": 0.4},
        "subject",
        BOTH,
        [],
    ),
    "tensor": (FIXED + " + ti(time, w, k=3)" + SUBJECTS, trials(), {}, "subject", BOTH, []),
    "crossed items": (
        FIXED + SUBJECTS + TRIALS + ' + s(item, bs="re")',
        trials(),
        {},
        "subject",
        BOTH,
        ["s(item)"],
    ),
    "subjects held": (FIXED + SUBJECTS + TRIALS, trials(), {}, "series", BOTH[1:], []),
    "counts": (
        FIXED + SUBJECTS + " + offset(shift)",
        as_counts(trials()),
        {"family": "poisson"},
        "subject",
        BOTH,
        [],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_statistic_and_resamples_are_those_of_dense_algebra(name):
    formula, frame, options, over, nested, crossed = CASES[name]
    estimate = fitted(formula, frame, **options)
    found = scores_of(frame, estimate, over)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, frame[over].nunique()))
    statistic, flipped = dense_statistics(frame, estimate, over, signs, nested, crossed)
    np.testing.assert_allclose(found.statistic, statistic, atol=1e-5)
    np.testing.assert_allclose(found.flipped(signs, {"item": ITEM_SIGNS}), flipped, atol=1e-5)


@pytest.mark.parametrize("between", [False, True])
def test_balanced_data_give_the_paired_t_or_welchs(between):
    frame = trials(between).query("time < 2")
    a = pd.DataFrame({"time": [0.0, 1.0], "type": "a"})
    found = scores_of(frame, fitted("eeg ~ type * time", frame), a=a, b=a.assign(type="b"))
    means = frame.groupby(["type", "subject", "time"], observed=True)["eeg"].mean().unstack()
    sides = means.loc["a"], means.loc["b"]
    expected = stats.ttest_ind(*sides, equal_var=False) if between else stats.ttest_rel(*sides)
    np.testing.assert_allclose(found.statistic, expected.statistic, rtol=1e-6)


def test_volts_with_a_large_offset_give_the_same_statistic():
    frame = trials()
    volts = frame.assign(eeg=1e-6 * frame["eeg"] + 0.1)
    found = [scores_of(each, fitted(FIXED + TRIALS, each)).statistic for each in (frame, volts)]
    np.testing.assert_allclose(*found, atol=1e-4)


def test_a_sparse_factor_gives_the_same_statistic(monkeypatch):
    frame = trials()
    estimate = fitted(FIXED + SUBJECTS + ' + s(item, bs="re")', frame)
    expected = scores_of(frame, estimate).statistic
    monkeypatch.setattr("mssm_dist.crossproducts.border.DENSE_BORDER", 0)
    monkeypatch.setattr("mssm_dist.linalg.product_matrix.DENSE_GRAM", 0)
    np.testing.assert_allclose(scores_of(frame, estimate).statistic, expected, atol=1e-6)


def test_rows_that_rest_on_the_penalty_or_on_one_unit_are_not_tested():
    frame = trials()
    is_late_b = (frame["type"] == "b") & (frame["time"] > 5)
    for kept in (~is_late_b, ~is_late_b | (frame["subject"] == 0)):
        estimate = fitted(FIXED.replace("k=5", "k=8"), frame[kept])
        assert scores_of(frame[kept], estimate).points.tolist() == [0, 1, 2, 3]


def test_many_units_are_flipped_in_blocks(monkeypatch):
    monkeypatch.setattr("mssm_dist.inference.by_unit.unit_rows.MOST_UNITS", 10)
    frame = trials()
    estimate = fitted(FIXED + TRIALS, frame)
    blocks = Units("series", np.arange(96)).blocks
    assert sorted(set(np.bincount(blocks))) == [9, 10]
    frame = frame.assign(block=blocks[frame["series"].cat.codes])
    expected = dense_statistics(frame, estimate, "block", [], BOTH[1:])[0]
    np.testing.assert_allclose(scores_of(frame, estimate, "series").statistic, expected, atol=1e-5)


def test_a_difference_between_subjects_is_refused_over_their_trials():
    frame = trials(between=True)
    with pytest.raises(md.InputError, match=r"levels of 's\(time,subject\)'.*as `over`"):
        scores_of(frame, fitted(FIXED + SUBJECTS, frame), "series")


def test_a_group_of_one_is_refused():
    frame = trials().assign(type=lambda rows: np.where(rows["subject"] == 0, "b", "a"))
    with pytest.raises(md.InputError, match="fewer than 3 units"):
        scores_of(frame, fitted(FIXED, frame))
