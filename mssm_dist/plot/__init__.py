"""Pictures of a model and of a whole head.

Each function draws into `ax`, or else into a new figure of pyplot, and returns the figure. A
picture with several panels takes as many axes, or one whose place it divides.
"""

from mssm_dist.plot.diagnostics import residuals
from mssm_dist.plot.erp_image import trials
from mssm_dist.plot.hazards import survival
from mssm_dist.plot.head import channel_time
from mssm_dist.plot.head_layout import layout
from mssm_dist.plot.population import curves, difference, surface
from mssm_dist.plot.scalp_maps import scalp
from mssm_dist.plot.terms import term

__all__ = [
    "channel_time",
    "curves",
    "difference",
    "layout",
    "residuals",
    "scalp",
    "surface",
    "survival",
    "term",
    "trials",
]
