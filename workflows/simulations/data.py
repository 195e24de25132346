"""The data of the paper's four simulations.

From the paper: Gu and Wahba's four functions of v, w, x and z in [−1, 1], the sample sizes, the
links and φ = 2. Our own choices: the Gaussian copula, the centring and scaling of the linear
predictors, the subjects' random curves, the censoring, and the multinomial response.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from mssm_dist.arrays import Floats

SCALE = 2.0
CORRELATION = 0.9

_SUBJECT_TERM = 's(v, subject, bs="fs", xt="ps", m=c(2,1), k=10)'
_CENSORED_SHARE = 0.2
# For each linear predictor: its variables, and the factor on their centred functions.
_PREDICTORS = {
    "gaussian": [("vwxz", 1.0)],
    "gamma": [("vwxz", 0.25)],
    "binomial": [("vwxz", 0.5)],
    "cox": [("vwxz", 0.25)],
    "gaussian_ls": [("vw", 1.0), ("xz", 0.125)],
    "gamma_ls": [("vw", 0.25), ("xz", 0.125)],
    "multinomial": [("vw", 0.5), ("xz", 0.5)],
}


@dataclass(frozen=True, eq=False)
class Simulated:
    """`md.fit(formula, frame, **options)` fits the true model.

    `eta` holds the true linear predictors, shape (n_rows, n_parameters). That of "cox" is known
    only up to a constant.
    """

    frame: pd.DataFrame
    eta: Floats
    formula: str | list[str]
    options: dict[str, str]


def simulation_1(
    family: str, seed: int, *, correlated: bool = False, n_rows: int = 500
) -> Simulated:
    """Four smooths, of predictors that are independent or highly `correlated`."""
    rng = np.random.default_rng(seed)
    frame = _predictors(rng, n_rows, CORRELATION if correlated else 0.0)
    return _simulated(rng, family, frame, np.zeros(n_rows))


def simulation_2(
    family: str, seed: int, *, n_subjects: int = 20, n_rows_each: int = 250
) -> Simulated:
    """The same smooths, and for each subject a random curve in v on the first linear predictor."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n_subjects), n_rows_each)
    frame = _predictors(rng, len(subject), 0.0)
    frame["subject"] = pd.Categorical([f"s{number:03}" for number in subject])
    orders = np.arange(5)
    waves = np.cos(np.pi * np.outer((frame["v"] + 1) / 2, orders))
    amplitudes = rng.normal(size=(n_subjects, len(orders))) * 1.5 / (1 + orders)
    return _simulated(rng, family, frame, np.sum(waves * amplitudes[subject], axis=1))


def simulation_3(family: str, seed: int, effect: float) -> tuple[Simulated, str]:
    """The smooth of x has `effect` times its size. Also gives the formula without it."""
    rng = np.random.default_rng(seed)
    frame = _predictors(rng, 500, 0.0)
    data = _simulated(rng, family, frame, (effect - 1) * true_function("x", frame["x"].to_numpy()))
    return data, str(data.formula).replace(' + s(x, bs="ps", k=10)', "")


def simulation_4(family: str, seed: int, effect: float) -> tuple[Simulated, str]:
    """Random intercepts of 40 groups have the deviation `effect`. Also the formula without them."""
    rng = np.random.default_rng(seed)
    frame, group = _predictors(rng, 500, 0.0), np.arange(500) % 40
    frame["group"] = pd.Categorical([f"g{number:02}" for number in group])
    data = _simulated(rng, family, frame, effect * rng.normal(size=40)[group])
    return replace(data, formula=f'{data.formula} + s(group, bs="re")'), str(data.formula)


def true_function(name: str, values: Floats) -> Floats:
    """The effect of "v", "w", "x" or "z", centred over [−1, 1]."""

    def effect(u: Floats) -> Floats:
        bumps = 0.2 * u**11 * (10 * (1 - u)) ** 6 + 10 * (10 * u) ** 3 * (1 - u) ** 10
        return {"v": 2 * np.sin(np.pi * u), "w": np.exp(2 * u), "x": bumps, "z": 0 * u}[name]

    return effect((values + 1) / 2) - effect((np.arange(1000) + 0.5) / 1000).mean()


def _predictors(rng: np.random.Generator, n_rows: int, correlation: float) -> pd.DataFrame:
    shared, own = rng.normal(size=(n_rows, 1)), rng.normal(size=(n_rows, 4))
    normal = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
    return pd.DataFrame(2 * special.ndtr(normal) - 1, columns=list("vwxz"))


def _simulated(
    rng: np.random.Generator, family: str, frame: pd.DataFrame, deviations: Floats
) -> Simulated:
    groups, factors = zip(*_PREDICTORS[family], strict=True)
    sums = [sum(true_function(name, frame[name].to_numpy()) for name in names) for names in groups]
    eta = np.column_stack([sums[0] + deviations, *sums[1:]]) * factors
    terms = [[f's({name}, bs="ps", k=10)' for name in names] for names in groups]
    terms[0] += [_SUBJECT_TERM] if "subject" in frame else []
    first, *others = ("~ " + " + ".join(each) for each in terms)
    formula = [f"y {first}", *others] if others else f"y {first}"
    options = {"gamma": {"link": "log"}, "cox": {"event": "event"}}.get(family, {})
    frame = frame.assign(**_response(rng, family, eta))
    return Simulated(frame, eta, formula, {"family": family, **options})


def _response(rng: np.random.Generator, family: str, eta: Floats) -> dict[str, object]:
    first, last = eta[:, 0], eta[:, -1]
    match family:
        case "gaussian":
            return {"y": rng.normal(first, np.sqrt(SCALE))}
        case "gaussian_ls":
            return {"y": rng.normal(first, np.exp(last))}
        case "gamma" | "gamma_ls":
            scale = SCALE if family == "gamma" else np.exp(last)
            return {"y": rng.gamma(1 / scale, np.exp(first) * scale)}
        case "binomial":
            return {"y": rng.binomial(1, special.expit(first))}
        case "multinomial":
            utilities = np.column_stack([0 * first, eta]) + rng.gumbel(size=(len(eta), 3))
            return {"y": utilities.argmax(axis=1)}
    # Weibull times: the survival function is exp(−exp(η) t^(1/φ) / 10).
    times = (10 * rng.exponential(size=len(eta)) / np.exp(first)) ** SCALE
    end = np.quantile(times, 1 - _CENSORED_SHARE)
    return {"y": np.minimum(times, end), "event": (times <= end).astype(int)}
