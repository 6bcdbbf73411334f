# For type checkers, which cannot follow the imports that __init__.py makes on first use.
from lss_dask.estimators.analysis import coefficient_table as coefficient_table
from lss_dask.estimators.analysis import fit_statistics as fit_statistics
from lss_dask.estimators.analysis import regularization_path as regularization_path
from lss_dask.estimators.analysis import wald_tests as wald_tests
from lss_dask.estimators.linear import LSSClassifier as LSSClassifier
from lss_dask.estimators.linear import LSSRegressor as LSSRegressor
from lss_dask.estimators.linear import load_model as load_model
from lss_dask.estimators.row_scores import coreset as coreset
from lss_dask.estimators.row_scores import leverage_scores as leverage_scores
from lss_dask.estimators.row_scores import local_sensitivities as local_sensitivities
from lss_dask.estimators.summary import FitSummary as FitSummary
from lss_dask.estimators.summary import load_summary as load_summary
from lss_dask.objective.loss import Loss as Loss

__version__: str
__build__: str
