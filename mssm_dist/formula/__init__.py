"""Formulas in mgcv's notation, read into specifications of terms and never run as code."""

from mssm_dist.formula.expression import Expression, parse_expression
from mssm_dist.formula.reader import parse_formula
from mssm_dist.formula.specs import Formula, MarginSpec, ParametricSpec, SmoothSpec

__all__ = [
    "Expression",
    "Formula",
    "MarginSpec",
    "ParametricSpec",
    "SmoothSpec",
    "parse_expression",
    "parse_formula",
]
