"""Density estimation with optional Pólya trees, on Dask.

>>> import dopt
>>> density = dopt.estimate(dopt.examples.get("ridge").sample(1000, seed=1))
>>> density.sample(5, seed=1).shape
(5, 2)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dopt.errors import ClusterError, DataError, DoptError, DoptWarning, OptionError
from dopt.support.version import __version__ as __version__

if TYPE_CHECKING:
    from dopt import examples
    from dopt.api import boost, estimate, fit, posterior, smooth
    from dopt.checking.audit.api import audit
    from dopt.checking.check import Check
    from dopt.comparison.api import changes, compare, monitor
    from dopt.comparison.result.comparison import Change, Comparison
    from dopt.comparison.result.region import Region
    from dopt.io.inputs import read
    from dopt.loading import load
    from dopt.results.density import Density
    from dopt.results.distance import hellinger
    from dopt.results.posterior import Posterior
    from dopt.results.prediction import Prediction
    from dopt.results.rule import Rule

__all__ = [
    "Change",
    "Check",
    "ClusterError",
    "Comparison",
    "DataError",
    "Density",
    "DoptError",
    "DoptWarning",
    "OptionError",
    "Posterior",
    "Prediction",
    "Region",
    "Rule",
    "audit",
    "boost",
    "changes",
    "compare",
    "estimate",
    "examples",
    "fit",
    "hellinger",
    "load",
    "monitor",
    "posterior",
    "read",
    "smooth",
]

# Names load on first use: numba, Dask and zarr take a second to import, which `dopt --help` should not pay.
_MODULES = ("examples", "sklearn")
_HOMES = {
    "estimate": "api",
    "fit": "api",
    "boost": "api",
    "read": "io.inputs",
    "smooth": "api",
    "posterior": "api",
    "Posterior": "results.posterior",
    "Prediction": "results.prediction",
    "Rule": "results.rule",
    "Density": "results.density",
    "load": "loading",
    "audit": "checking.audit.api",
    "Check": "checking.check",
    "compare": "comparison.api",
    "monitor": "comparison.api",
    "changes": "comparison.api",
    "Change": "comparison.result.comparison",
    "Comparison": "comparison.result.comparison",
    "Region": "comparison.result.region",
    "hellinger": "results.distance",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"dopt.{name}")
    if name in _HOMES:
        return getattr(import_module(f"dopt.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'dopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
