from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the public scans in ../shared/data are not beside this checkout")
    return SHARED_DATA


@pytest.fixture(scope="module", params=["cpu"])
def device(request):
    """Every back end that the conformance suite covers."""
    return request.param
