"""Between an `Estimate` and the records of the schema. Only this module knows both."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from functools import partial
from math import isqrt
from typing import Any

import numpy as np
from scipy import sparse

from mssm_dist.design.control import Control
from mssm_dist.design.design import Design
from mssm_dist.design.error_model import ERROR_MODELS
from mssm_dist.design.events import Events
from mssm_dist.design.specification import Specification
from mssm_dist.families.catalogue import BY_NAME
from mssm_dist.families.cox import Baseline
from mssm_dist.families.user_defined import UserFamily
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.linalg.block_factor import BlockFactor
from mssm_dist.linalg.cholesky import CholeskyFactor, DenseFactor
from mssm_dist.linalg.coupling import Coupling, GeneralCoupling, SharedCoupling
from mssm_dist.linalg.curves_factor import CurvesFactor
from mssm_dist.linalg.levels import LevelMatrices
from mssm_dist.linalg.low_rank import LowRank, LowRankFactor
from mssm_dist.linalg.posterior import Posterior
from mssm_dist.linalg.product_matrix import ProductMatrix
from mssm_dist.linalg.sparse_factor import SparseFactor
from mssm_dist.linalg.tiling import Tiling
from mssm_dist.store import schema
from mssm_dist.store.entries import Entries
from mssm_dist.terms.catalogue import FUNCTIONS
from mssm_dist.terms.term import Factor, Margin, Penalty, Term

_FAMILIES = BY_NAME | {UserFamily.name: UserFamily}


def write_fit(entries: Entries, name: str, estimate: Estimate) -> None:
    spec, posterior, eliminations = estimate.spec, estimate.posterior, []
    if posterior.levels is not None:
        levels = entries.write_part(posterior.levels, partial(_levels_record, entries))
        eliminations.append(schema.Elimination(levels=levels, penalty=posterior.level_penalty))
    record = _record(
        schema.Fit,
        estimate,
        request=_record(
            schema.Request, spec, family=_named(spec.family), control=asdict(spec.control)
        ),
        design=entries.write_part(estimate.design, _design_record),
        family=_named(estimate.family),
        errors=_named(estimate.errors),
        covariance=schema.Covariance(
            eliminations=tuple(eliminations),
            columns=posterior.border,
            precision=_precision(entries, posterior.factor),
        ),
    )
    entries.write(name, record)


def read_fit(entries: Entries, name: str) -> Estimate:
    fit = entries.read(name, schema.Fit)
    request, covariance = fit.request, fit.covariance
    posterior = Posterior(covariance.columns, _factor(entries, covariance.precision))
    for each in covariance.eliminations:
        levels = entries.read_part(each.levels, schema.Levels, partial(_levels, entries))
        posterior = Posterior(posterior.border, posterior.factor, levels, each.penalty)
    family, control = _built(request.family, _FAMILIES), Control(**request.control)
    return Estimate(
        spec=_object(Specification, request, family=family, control=control),
        design=entries.read_part(fit.design, schema.Design, _design),
        family=_built(fit.family, _FAMILIES),
        errors=_built(fit.errors, ERROR_MODELS),
        posterior=posterior,
        baseline=None if fit.baseline is None else _object(Baseline, fit.baseline),
        **{field: getattr(fit, field) for field in schema.Figures.model_fields},
    )


def _record(kind: type[schema.Record], source: object, /, **given: Any) -> Any:
    """The fields that are not `given` are the source's attributes of the same name."""
    return kind(
        **{name: getattr(source, name) for name in kind.model_fields - given.keys()} | given
    )


def _object(kind: Any, record: schema.Record, /, **given: Any) -> Any:
    return kind(**dict(record) | given)


def _named(value: Any) -> schema.Named:
    settings = {item.name: getattr(value, item.name) for item in fields(value) if item.init}
    return schema.Named(name=value.name, settings=settings)


def _built(record: schema.Named, kinds: Mapping[str, Any]) -> Any:
    return kinds[record.name](**record.settings)


def _design_record(design: Design) -> schema.Design:
    def margins(term: Term) -> list[schema.Margin]:
        return [_record(schema.Margin, m, functions=_named(m.functions)) for m in term.margins]

    terms = [_record(schema.Term, term, margins=margins(term)) for term in design.terms]
    return _record(schema.Design, design, terms=terms)


def _design(record: schema.Design) -> Design:
    def term(each: schema.Term) -> Term:
        factors = tuple(_object(Factor, factor) for factor in each.factors)
        margins = tuple(Margin(m.variables, _built(m.functions, FUNCTIONS)) for m in each.margins)
        penalties = tuple(_object(Penalty, penalty) for penalty in each.penalties)
        return _object(Term, each, factors=factors, margins=margins, penalties=penalties)

    events = None if record.events is None else _object(Events, record.events)
    return _object(Design, record, terms=tuple(map(term, record.terms)), events=events)


def _precision(entries: Entries, factor: CholeskyFactor) -> schema.Precision:
    match factor:
        case DenseFactor(inverse):
            return schema.InverseCholesky(triangle=inverse[np.tri(len(inverse), dtype=bool)])
        case LowRankFactor(base, LowRank(vectors, signs)):
            update = {"base": _precision(entries, base), "vectors": vectors, "signs": signs}
            return _record(schema.LowRankUpdate, factor, kind="low_rank_update", **update)
        case CurvesFactor():
            series = entries.write_part(factor.matrix().tiling, schema.Series.model_validate)
            return _record(schema.ProductForm, factor.matrix(), kind="product_form", series=series)
        case BlockFactor(matrix, columns):
            return schema.BlockedMatrix(lower=sparse.tril(matrix), blocks=columns)
    return schema.SparseCholesky.model_validate(factor)


def _factor(entries: Entries, record: schema.Precision) -> CholeskyFactor:
    if record.kind == "sparse_cholesky":
        return SparseFactor(record.lower, record.order)
    if record.kind == "low_rank_update":
        update = LowRank(record.vectors, record.signs)
        return LowRankFactor(_factor(entries, record.base), update, record.log_determinant)
    if record.kind == "product_form":
        tiling = entries.read_part(record.series, schema.Series, partial(_object, Tiling))
        return CurvesFactor(ProductMatrix(record.kernels, tiling, record.transform, record.penalty))
    if record.kind == "blocked":
        return BlockFactor(
            sparse.csr_array(record.lower + sparse.tril(record.lower, -1).T), record.blocks
        )
    size = isqrt(2 * len(record.triangle))
    inverse = np.zeros((size, size), order="F")
    inverse[np.tri(size, dtype=bool)] = record.triangle
    return DenseFactor(inverse)


def _levels_record(entries: Entries, levels: LevelMatrices) -> schema.Levels:
    match levels.coupling:
        case SharedCoupling(cross, tiling, transform):
            series = entries.write_part(tiling, schema.Series.model_validate)
            coupling: Any = schema.ProductBlocks(cross=cross, series=series, transform=transform)
        case general:
            coupling = schema.StackedBlocks.model_validate(general)
    return _record(schema.Levels, levels, coupling=coupling)


def _levels(entries: Entries, record: schema.Levels) -> LevelMatrices:
    coupling: Coupling
    if (stored := record.coupling).kind == "product":
        tiling = entries.read_part(stored.series, schema.Series, partial(_object, Tiling))
        coupling = SharedCoupling(stored.cross, tiling, stored.transform)
    else:
        coupling = GeneralCoupling(stored.blocks, record.columns.shape[1])
    return LevelMatrices(record.columns, record.blocks, coupling)
