"""scikit-learn estimators. They need the `sklearn` extra."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401 (it came with version 1.6)
except ImportError as error:
    raise ImportError("dopt.sklearn needs scikit-learn 1.6 or later: install dopt with its [sklearn] extra.") from error

from dopt.sklearn.answers import OPTImputer, OPTOutlierDetector, OPTRegressor
from dopt.sklearn.classifier import OPTClassifier
from dopt.sklearn.density import OPTDensity

__all__ = ["OPTClassifier", "OPTDensity", "OPTImputer", "OPTOutlierDetector", "OPTRegressor"]
