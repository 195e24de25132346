"""What a formula asks for, before any data are seen."""

from dataclasses import dataclass, field
from typing import Literal

from mssm_dist.formula.expression import Expression

SmoothKind = Literal["s", "te", "ti", "t2"]

SPLINE_BASES = {
    **dict.fromkeys(["tp", "ts"], "multivariate"),
    **dict.fromkeys(["cr", "cs", "ps", "bs", "ad"], "univariate"),
    **dict.fromkeys(["cc", "cp"], "cyclic"),
    "sos": "spherical",
}
"""The bases of numeric variables. `terms.catalogue.BASES` says how each is built."""
FACTOR_BASES = ("fs", "sz")
"""The bases that repeat a spline basis for each level of a factor."""


@dataclass(frozen=True)
class ParametricSpec:
    """A main effect, or the interaction of several variables."""

    variables: tuple[Expression, ...]

    @property
    def label(self) -> str:
        return ":".join(variable.text for variable in self.variables)


@dataclass(frozen=True)
class MarginSpec:
    """One basis: the whole of an s(), or one margin of a tensor product."""

    variables: tuple[Expression, ...]
    bs: str
    """One of `SPLINE_BASES` or `FACTOR_BASES`, or "re"."""
    k: int | None = None
    """The size of the basis. None asks for mgcv's default, and occurs only in s()."""
    m: tuple[int | None, ...] = ()
    """At most two orders, of the basis and the penalty. Empty or None asks for the default."""
    fx: bool = False
    """Whether the basis is left unpenalized."""
    xt: str | None = None
    """The basis inside fs or sz, if one was named."""
    knots: tuple[float, ...] = ()
    """The knots or the two end points, if they were given."""
    point: tuple[float, ...] = ()
    """The values of the variables at which the smooth is 0, if `pc` gave them."""

    @property
    def basis(self) -> str:
        """The basis of the numeric variables, also inside of "fs" and "sz"."""
        return (self.xt or "tp") if self.bs in FACTOR_BASES else self.bs


@dataclass(frozen=True)
class SmoothSpec:
    """An s(), te(), ti() or t2() term, or a random effect in lme4's notation."""

    kind: SmoothKind
    label: str
    """mgcv's label, without the `by` variable."""
    margins: tuple[MarginSpec, ...]
    by: Expression | None = None
    id: str | None = None
    """Smooths with the same id share their smoothing parameters."""
    np: bool = True
    """Whether a tensor product's margins are parameterized by their function values."""
    full: bool = False
    """Whether t2() has penalties of their own for each unpenalized function of a margin."""
    slopes: tuple[Expression, ...] = field(default=(), compare=False)
    """What stood before the bar in lme4's notation."""
    effects: tuple[tuple[Expression, ...], ...] = ()
    """The terms before the bar, if there are several and they are correlated. () stands for 1."""

    @property
    def bs(self) -> str:
        """The basis of an s(), and the kind of a tensor product."""
        return self.margins[0].bs if self.kind == "s" else self.kind

    @property
    def is_random(self) -> bool:
        return any(margin.bs in ("re", "fs") for margin in self.margins)

    @property
    def variables(self) -> tuple[Expression, ...]:
        return tuple(variable for margin in self.margins for variable in margin.variables)


@dataclass(frozen=True)
class Formula:
    """A formula, expanded into its terms."""

    text: str
    response: Expression | None
    intercept: bool
    parametric: tuple[ParametricSpec, ...]
    """By degree, and then in order of appearance."""
    smooths: tuple[SmoothSpec, ...]
    offsets: tuple[Expression, ...]
    """What stands inside each offset()."""
    columns: tuple[str, ...]
    """The data columns in use, the response's included, in order of appearance."""
    failures: Expression | None = None
    """The second variable of a response cbind(successes, failures)."""
