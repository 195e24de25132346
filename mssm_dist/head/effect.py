"""`Effect` lives in `model/`, so that one model has effects too. Results give the same class."""

from mssm_dist.model.effects.effect import Effect

__all__ = ["Effect"]
