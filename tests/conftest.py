import importlib
import os
import pkgutil
from contextlib import nullcontext
from pathlib import Path

import pytest
from hypothesis import settings

import redpsm3d
import redpsm3d_kernels
from redpsm3d.runtime.scheduling import local_threads

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
# Hypothesis also draws the literals of whichever modules are loaded. With all loaded, the tests' order cannot matter.
for package in (redpsm3d, redpsm3d_kernels):
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run the tests that need a GPU, and no others")


def pytest_configure(config):
    """The other tests compare bits, which a GPU does not repeat. So neither they nor their processes see one."""
    if not config.getoption("gpu"):
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


def pytest_collection_modifyitems(config, items):
    def needs_gpu(item):
        given = item.callspec.params if hasattr(item, "callspec") else {}
        return "gpu" in (given.get("device"), given.get("cuda"))

    kept = {True: [], False: []}
    for item in items:
        kept[needs_gpu(item) == config.getoption("gpu")].append(item)
    items[:] = kept[True]
    config.hook.pytest_deselected(items=kept[False])


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the public scans in ../shared/data are not beside this checkout")
    return SHARED_DATA


@pytest.fixture(scope="module", params=["cpu", "emulated", "gpu"])
def device(request):
    """Every back end that the conformance suite covers. While emulated, the whole module sees a GPU."""
    from cuda_emulation import emulated_cuda

    from redpsm3d.runtime.devices import find_gpus

    if request.param == "gpu" and (missing := find_gpus().missing):
        pytest.fail(missing, pytrace=False)
    with emulated_cuda() if request.param == "emulated" else nullcontext():
        yield "cpu" if request.param == "cpu" else "cuda"


@pytest.fixture(scope="module")
def runner():
    with local_threads(1) as threads:
        yield threads


@pytest.fixture(params=["emulated", "gpu"])
def cuda(request):
    """A GPU for CuPy and PyTorch. When emulated, the streams that PyTorch was put on."""
    from cuda_emulation import emulated_cuda
    from cuda_emulation.networks import emulated_torch

    from redpsm3d.runtime.devices import find_gpus

    if request.param == "emulated":
        with emulated_cuda(), emulated_torch() as streams:
            yield streams
    elif missing := find_gpus(torch=True).missing:
        pytest.fail(missing, pytrace=False)
    else:
        yield None
