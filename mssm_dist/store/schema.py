"""What a stored fit is, in format 2 of results and saved models. See docs/reference/formats.md.

These records are the format. None may lose a field or change its meaning. A later release may add
fields with defaults, and further `kind`s. A `Part` names a record that is stored once for all the
channels that share it.
"""

from typing import Annotated, Any, Literal, TypeAlias

import pydantic

from mssm_dist.arrays import Matrix

Part: TypeAlias = str


class Record(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", from_attributes=True)


class Named(Record):
    """A family, an error model or a set of basis functions, with the values that define it."""

    name: str
    settings: dict[str, Any]


class Request(Record):
    """The arguments of the fit. There is a formula for each linear predictor or kind of event."""

    formula: str | tuple[str, ...] | dict[str, str]
    family: Named
    link: str | None
    weights: str | None
    event: str | None
    select: bool
    series: tuple[str, ...]
    time: str | None
    ar1: float | str | None
    method: str
    solver: str
    control: dict[str, Any]
    overlap: bool = False
    event_column: str | None = None


class Factor(Record):
    variable: str
    levels: tuple[str, ...]
    skips_first: bool
    random: bool


class Margin(Record):
    variables: tuple[str, ...]
    functions: Named


class Penalty(Record):
    """`repeats` copies of a matrix, or of a diagonal, from the term's coefficient `start` on."""

    name: str
    matrix: Matrix
    start: int
    repeats: int


class Term(Record):
    """Its columns are the row-wise Kronecker product of factors and margins, times `constraint`."""

    label: str
    factors: tuple[Factor, ...]
    margins: tuple[Margin, ...]
    constraint: Matrix
    penalties: tuple[Penalty, ...]
    parts: tuple[str, ...]
    smooth: bool
    random: bool
    parameter: int
    event: str | None = None
    correlated: int = 0


class Events(Record):
    """By the key of each formula: the values of `column` that it is for, and its ranges."""

    column: str
    names: dict[str, tuple[str, ...]]
    ranges: dict[str, dict[str, tuple[float, float]]]


class Design(Record):
    terms: tuple[Term, ...]
    offsets: tuple[str, ...]
    offset_parameters: tuple[int, ...]
    ranges: dict[str, tuple[float, float]]
    overlaps: bool = False
    events: Events | None = None


class InverseCholesky(Record):
    """M = LL', with the lower triangle of L⁻¹ row by row."""

    kind: Literal["inverse_cholesky"] = "inverse_cholesky"
    triangle: Matrix


class SparseCholesky(Record):
    """M[order][:, order] = LL'."""

    kind: Literal["sparse_cholesky"] = "sparse_cholesky"
    lower: Matrix
    order: Matrix


class LowRankUpdate(Record):
    """M⁻¹ is that of `base`, plus vectors·diag(signs)·vectors'."""

    kind: Literal["low_rank_update"] = "low_rank_update"
    base: "Precision"
    vectors: Matrix
    signs: Matrix
    log_determinant: float


class ProductForm(Record):
    """M = C'AC + `penalty`. C is `transform`, and A sums kron(gg', its kernel) over the series."""

    kind: Literal["product_form"] = "product_form"
    kernels: Matrix
    series: Part
    transform: Matrix
    penalty: Matrix


class BlockedMatrix(Record):
    """The lower triangle of M. It is block-diagonal among the `blocks`, each a row of columns."""

    kind: Literal["blocked"] = "blocked"
    lower: Matrix
    blocks: Matrix


Precision: TypeAlias = Annotated[
    InverseCholesky | SparseCholesky | LowRankUpdate | ProductForm | BlockedMatrix,
    pydantic.Field(discriminator="kind"),
]


class Series(Record):
    """Each series' time grid, and its row of values that are constant in time."""

    shapes: Matrix
    constants: Matrix
    grid: Matrix
    n_grids: int


class ProductBlocks(Record):
    """Level j has the block [kron(its constants, cross[its grid]), tile by tile]·transform."""

    kind: Literal["product"] = "product"
    cross: Matrix
    series: Part
    transform: Matrix


class StackedBlocks(Record):
    """The levels' blocks, one below the other."""

    kind: Literal["stacked"] = "stacked"
    blocks: Matrix


class Levels(Record):
    """Each level's coefficients, each grid's Z'WZ, and Z'WX with the coefficients that remain."""

    columns: Matrix
    blocks: Matrix
    coupling: ProductBlocks | StackedBlocks = pydantic.Field(discriminator="kind")


class Elimination(Record):
    """`Levels`, and the penalty on each: a diagonal, or a full matrix for correlated effects."""

    levels: Part
    penalty: Matrix


class Covariance(Record):
    """scale·(X'WX + S)⁻¹. After the eliminations in turn, the matrix M on `columns` remains."""

    eliminations: tuple[Elimination, ...]
    columns: Matrix
    precision: Precision


class Baseline(Record):
    """Breslow's estimate of a Cox model's baseline hazard."""

    times: Matrix
    events: Matrix
    risks: Matrix
    leaving: Matrix
    level: float


class Figures(Record):
    """The estimates, and what is reported of the fit."""

    classes: tuple[str, ...]
    coef: Matrix
    smoothing: Matrix
    term_edf: Matrix
    scale: float
    reml: float
    log_likelihood: float
    deviance: float
    null_deviance: float
    n_obs: int
    n_dropped: int
    n_iter: int
    converged: bool
    solver: str
    condition: float
    warnings: tuple[str, ...]
    shares_smoothing: bool = False


class Fit(Figures):
    """`family` and `errors` hold their estimated parameters."""

    request: Request
    design: Part
    family: Named
    errors: Named
    covariance: Covariance
    baseline: Baseline | None


class Column(Record):
    """Numbers, or the codes of `levels` with −1 for a missing value."""

    values: Matrix
    levels: tuple[Any, ...] | None = None
    categorical: bool = False


class Table(Record):
    """The rows of a saved model."""

    columns: dict[str, Column]
