"""Fitting a model whose working weights change, over shards of rows that stay where they are."""

from dataclasses import dataclass, replace
from operator import itemgetter, methodcaller
from typing import TypeAlias

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.families.cox import Cox
from mssm_dist.families.family import Family, JointFamily
from mssm_dist.families.own import Own
from mssm_dist.fitting.efs import Optimum, efs
from mssm_dist.fitting.line_search import Probe
from mssm_dist.fitting.pirls import TO_CONVERGENCE, Pirls, Surface
from mssm_dist.fitting.quasi_newton import QuasiNewton
from mssm_dist.fitting.rank import Rank
from mssm_dist.fitting.reml import Reml, Watcher
from mssm_dist.fitting.shapes import Shapes, ShapeScores
from mssm_dist.model.census import Census
from mssm_dist.model.criterion import Criterion, NeedsQRError, singular
from mssm_dist.model.estimate import Estimate
from mssm_dist.model.family_shard import FamilyShard, Tally, Working
from mssm_dist.model.findings import Health, fit_warnings
from mssm_dist.model.joint_shard import JointShard
from mssm_dist.model.plan import Plan
from mssm_dist.model.separation import boundary_warnings
from mssm_dist.model.shards import Shards, added, sharded_equations

AnyShard: TypeAlias = FamilyShard | JointShard
_HALVINGS = 30
# The ridge that leaves only the expected information.
_EXPECTED = 1.0
_ROUGH = 1.25


@dataclass(frozen=True, eq=False)
class _WorkingModel:
    reml: Reml
    parts: Shards[Working]

    def probe(self, direction: Floats) -> Probe:
        return self.parts.total(methodcaller("probe", direction), Probe.total, "step-control")


@dataclass(frozen=True, eq=False)
class _Surface:
    criterion: Criterion
    shards: Shards[AnyShard]

    def family(self, shapes: Floats) -> Family:
        return self.criterion.plan.spec.family.with_shapes(shapes)

    @property
    def ridges(self) -> tuple[float, ...]:
        spec = self.criterion.plan.spec
        return spec.family.ridges if spec.method == "newton" else (_EXPECTED,)

    def linearize(self, coef: Floats, shapes: Floats, ridge: float) -> _WorkingModel:
        parts = _working_parts(self.shards, self.family(shapes), coef, ridge)
        return _WorkingModel(
            self.criterion.reml(sharded_equations(self.criterion.plan, parts)), parts
        )

    def gradient(self, coef: Floats) -> Floats:
        work = methodcaller("gradient", self.criterion.plan.spec.family, coef)
        return self.shards.total(work, added, "gradient")

    def bend(self, coef: Floats, direction: Floats) -> Floats:
        work = methodcaller("bend", self.criterion.plan.spec.family, coef, direction)
        return self.shards.total(work, added, "secant")

    def shape_scores(self, coef: Floats) -> ShapeScores:
        def scores(shapes: Floats) -> Floats:
            work = methodcaller("shape_scores", [self.family(row) for row in shapes], coef)
            return self.shards.total(work, added, "shapes") / [[1], [self.criterion.plan.n_rows]]

        return scores


def fit_generalized(
    plan: Plan,
    shards: Shards[AnyShard],
    census: Census,
    watch: Watcher | None = None,
    rank: Rank | None = None,
) -> Estimate:
    """`rank` says which coefficients to drop, where the start cannot tell."""
    spec = plan.spec
    shapes = Shapes.starting(spec.family.shapes, spec.family.shape_ranges(census.moments))
    family = spec.family.with_shapes(shapes.values)
    guessed = sharded_equations(plan, _working_parts(shards, family, None, _EXPECTED))
    criterion = Criterion.of(plan, guessed.system, watch)
    criterion = replace(criterion, rank=rank or criterion.rank)
    try:
        reml = criterion.reml(guessed)
        start, estimated = criterion.starting_point(reml)
        smoothing = plan.design.links @ np.exp(start)
        coef = _first_coefficients(reml, shards, family, smoothing)
        surface = _Surface(criterion, shards)
        repeats = 1 if spec.method == "pql" else spec.control.max_steps
        step = (
            QuasiNewton(surface, coef, smoothing, estimated, spec.control)
            if spec.method == "lqefs"
            else Pirls(surface, coef, shapes, smoothing, repeats)
        )
        # With no λ to estimate, nothing but rounding limits how well the coefficients are known.
        tolerance = spec.control.tolerance ** (1 if estimated.any() else 2)
        optimum = efs(step, step.start(start, tolerance), estimated, spec.control)
    except np.linalg.LinAlgError as error:
        raise singular(plan) from error
    optimum = replace(optimum, converged=optimum.converged and step.converged)
    if rank is None and (lower := _rank_at_estimate(criterion, shards, step)):
        return fit_generalized(plan, shards, census, watch, lower)
    return _estimate(criterion, shards, census, step, optimum)


def _rank_at_estimate(criterion: Criterion, shards: Shards[AnyShard], step: Pirls) -> Rank | None:
    """That of a user's Hessian, if it is singular where the model matrices are not (Appendix C)."""
    plan, family = criterion.plan, criterion.plan.spec.family
    if not isinstance(family, Own):
        return None
    if isinstance(step, QuasiNewton):
        found = Criterion.of(plan, step.working.system.unpenalized_part(), None).rank
        dependences = [*criterion.rank.dependences, *found.dependences]
        return replace(found, dependences=dependences) if found.dependences else None
    system = sharded_equations(plan, _working_parts(shards, family, step.best, 0.0)).system
    columns = system.unpenalized_root()[0]
    curvature = system.normal_on(columns).matrix
    try:
        np.linalg.cholesky(curvature + np.diag(1e-8 * np.abs(np.diag(curvature)) + 1e-300))
    except np.linalg.LinAlgError:
        return None  # Negative curvature is no lack of information.
    found = Criterion.of(plan, system, None).rank
    return found if len(found.dropped) > len(criterion.rank.dropped) else None


def surface_of(plan: Plan, shards: Shards[AnyShard], family: Family) -> Surface:
    """With the expected information where there is one, so that no ridge comes and goes."""
    if not isinstance(family, JointFamily):
        plan = replace(plan, spec=replace(plan.spec, method="pirls"))
    guessed = sharded_equations(plan, _working_parts(shards, family, None, _EXPECTED))
    return _Surface(Criterion.of(plan, guessed.system, None), shards)


def _working_parts(
    shards: Shards[AnyShard], family: Family, coef: Floats | None, ridge: float
) -> Shards[Working]:
    return shards.map(methodcaller("linearize", family, coef, ridge), "cross-products")


def _first_coefficients(
    reml: Reml, shards: Shards[AnyShard], family: Family, smoothing: Floats
) -> Floats:
    """The fit to the first guess, drawn in towards the constant model until it is no worse."""
    coef = reml.system.coefficients(reml.system.solve(smoothing))
    penalty = coef @ reml.system.penalties.times(smoothing, coef)

    def misfit(share: float) -> float:
        work = methodcaller("deviance", family, share * coef)
        return shards.total(work, added, "deviance") + share**2 * penalty

    constant = misfit(0)
    for share in 0.5 ** np.arange(_HALVINGS):
        if misfit(share) < constant:
            return share * coef
    if np.isfinite(constant):
        return 0 * coef
    remedy = 'Give the model an intercept, or use link="log".'
    if getattr(family, "link", None) == "log":
        remedy = "Offsets are on the link's scale: write offset(log(exposure))."
    raise InputError(
        f"No coefficients were found that keep every mean in the range of the family "
        f"{family.name!r} with this link. {remedy}"
    )


def _null_deviance(plan: Plan, shards: Shards[AnyShard], family: Family) -> float:
    """That of the offsets and, if the model has one, the best constant. NaN if there is none."""

    def at(level: float) -> Floats:
        return shards.total(methodcaller("null_model", family, level), added, "null-model")

    level, here = 0.0, at(0.0)
    if not np.isfinite(here[0]):
        return np.nan
    step = here[1] / here[2]
    for _ in range(TO_CONVERGENCE if plan.design.constant is not None else 0):
        if step * here[1] < 1e-10 * here[0]:
            break
        if (trial := at(level + step))[0] < here[0]:
            level, here, step = level + step, trial, trial[1] / trial[2]
        else:
            step /= 2
    return float(here[0])


def _scale(family: Family, tally: Tally, n_rows: int, edf: float) -> float:
    """Pearson's statistic over the residual degrees of freedom, with Fletcher's correction."""
    if not family.has_scale:
        return 1.0
    statistic, skew = tally.pearson
    return float(statistic / max(n_rows - edf, 1) / (1 + max(skew / n_rows, -0.9)))


def _roughness(step: QuasiNewton, smoothing: Floats) -> list[str]:
    if (ratio := step.worst_ratio(smoothing)) < _ROUGH:
        return []
    size = f"a factor of {ratio:.1f}" if ratio < 10 else "a factor of 10 or more"
    return [
        f"L-qEFS approximates this model's Hessian poorly: the standard errors of some contrasts "
        f'are off by {size}. Raise memory in the control, or use method="newton".'
    ]


def _estimate(
    criterion: Criterion, shards: Shards[AnyShard], census: Census, step: Pirls, optimum: Optimum
) -> Estimate:
    plan, at, reml, coef = criterion.plan, optimum.at, step.working.reml, step.best
    design, family = plan.design, plan.spec.family.with_shapes(step.shapes.values)
    tally = shards.total(methodcaller("tally", family, coef), Tally.total, "deviance")
    health = Health.of(design, reml, optimum, criterion.rank)
    if boundaries := boundary_warnings(criterion, step, census, tally):
        health = health.excusing_condition()
    if plan.may_switch_to_qr and health.calls_for_qr:
        raise NeedsQRError
    if isinstance(step, QuasiNewton):
        boundaries = boundaries or _roughness(step, at.solution.smoothing)
    elif isinstance(family, JointFamily) and step.ridge:
        boundaries.append(
            "The Hessian is not positive definite at the estimate, and took a ridge, so standard "
            "errors are too small where the likelihood is flat. Check its derivatives, and that "
            "the data identify each of its parameters."
        )
    edf = criterion.term_edf(at.slopes.traces)
    # Each of the two likelihoods takes the scale that about maximizes it.
    penalty = float(coef @ design.penalties.times(at.solution.smoothing, coef))
    scales = [tally.deviance / plan.n_rows, (tally.deviance + penalty) / at.freedom]
    scales = np.maximum(scales, 1e-300).tolist() if family.has_scale else [1.0, 1.0]
    work = methodcaller("log_likelihoods", family, coef, scales)
    log_likelihood, restricted = shards.total(work, added, "likelihood")
    null, baseline = tally.null_deviance, None
    if isinstance(family, Cox):
        baseline = shards.total(methodcaller("baseline", coef), itemgetter(0), "baseline")
    return Estimate(
        spec=plan.spec,
        design=design,
        family=family,
        classes=plan.classes,
        coef=design.shifted(coef, census.centres(plan)),
        posterior=reml.system.posterior(at.solution),
        smoothing=np.exp(at.log_smoothing),
        term_edf=edf,
        scale=_scale(family, tally, plan.n_rows, edf.sum()),
        ar1=None,
        reml=reml.laplace(at.solution, restricted, penalty, scales[1]),
        log_likelihood=float(log_likelihood),
        deviance=tally.deviance,
        null_deviance=_null_deviance(plan, shards, family) if null is None else null,
        n_obs=plan.n_rows,
        n_dropped=plan.n_dropped,
        n_iter=optimum.n_iter,
        converged=optimum.converged,
        solver=plan.solver,
        condition=health.condition,
        warnings=(*plan.warnings, *census.doubts(), *boundaries, *fit_warnings(plan, health, 0.0)),
        baseline=baseline,
    )
