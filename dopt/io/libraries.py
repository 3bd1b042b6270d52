"""The libraries that only some formats need."""

from importlib import import_module
from types import ModuleType

from dopt.errors import OptionError

_PACKAGES = {"python_calamine": "python-calamine", "adbc_driver_postgresql.dbapi": "adbc-driver-postgresql"}


def library(module: str, purpose: str) -> ModuleType:
    """The module, or an error that says what to install. `purpose` starts the sentence, as "Reading a.h5" does."""
    try:
        return import_module(module)
    except ImportError:
        package = _PACKAGES.get(module, module)
        raise OptionError(f"{purpose} needs {package}. Install it with: pip install {package}") from None
