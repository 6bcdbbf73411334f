"""The Python interface: scikit-learn's estimators, and the functions that take them."""

from lss_dask.estimators.linear import LSSClassifier, LSSRegressor

__all__ = ["LSSClassifier", "LSSRegressor"]  # the first release's pickles name them here
