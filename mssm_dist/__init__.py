"""Massive mixed smooth models, for one table or for a whole head of single-trial EEG."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mssm_dist.errors import InputError, ModelWarning

if TYPE_CHECKING:
    from mssm_dist import families, plot
    from mssm_dist.design.control import Control
    from mssm_dist.head.comparing import compare
    from mssm_dist.head.description import describe_test
    from mssm_dist.head.effect import Effect
    from mssm_dist.head.results import Results, open_results
    from mssm_dist.importers.description import describe_study
    from mssm_dist.importers.importing import import_study
    from mssm_dist.inference.windows import windows
    from mssm_dist.jobs.handle import attach
    from mssm_dist.jobs.job import Job
    from mssm_dist.jobs.suggested_formula import suggest_formula
    from mssm_dist.model.fit import fit
    from mssm_dist.model.intervals import expand_intervals
    from mssm_dist.model.model import Model
    from mssm_dist.store.saved_model import load, save
    from mssm_dist.store.study import open_study

__version__ = "0.1.0"

__all__ = [
    "Control",
    "Effect",
    "InputError",
    "Job",
    "Model",
    "ModelWarning",
    "Results",
    "attach",
    "compare",
    "describe_study",
    "describe_test",
    "expand_intervals",
    "families",
    "fit",
    "import_study",
    "load",
    "open_results",
    "open_study",
    "plot",
    "save",
    "suggest_formula",
    "windows",
]

# Names load on first use, so that importing the package costs neither SciPy, Zarr nor Dask.
_HOMES = {
    "Control": "design.control",
    "Effect": "head.effect",
    "Job": "jobs.job",
    "Model": "model.model",
    "Results": "head.results",
    "attach": "jobs.handle",
    "compare": "head.comparing",
    "describe_study": "importers.description",
    "describe_test": "head.description",
    "expand_intervals": "model.intervals",
    "fit": "model.fit",
    "import_study": "importers.importing",
    "load": "store.saved_model",
    "open_results": "head.results",
    "open_study": "store.study",
    "save": "store.saved_model",
    "suggest_formula": "jobs.suggested_formula",
    "windows": "inference.windows",
}
_MODULES = ("families", "plot")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
