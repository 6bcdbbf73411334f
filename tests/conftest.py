import os

import pytest
from hypothesis import HealthCheck, settings

from benchmarks.real_data import PUBLIC_DATA

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],  # a timer, which a loaded machine trips
)
settings.load_profile("quick")

# No test may look for real credentials, a metadata address or somebody's cluster.
os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
)
os.environ.pop("DASK_SCHEDULER_ADDRESS", None)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which the repository does not carry."""
    if not PUBLIC_DATA.is_dir():
        pytest.skip(f"no public data at {PUBLIC_DATA}; set LSS_DASK_DATA")
    return PUBLIC_DATA
