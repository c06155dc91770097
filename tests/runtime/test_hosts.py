"""A client, a scheduler, two workers and an S3 server, each on a host of its own: namespaces of this machine."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from s3_server import AWS_VARIABLES

# All that is made in these namespaces goes with their first process, however the test ends.
ISOLATED = ["unshare", "--map-root-user", "--net", "--mount-proc", "--pid", "--kill-child"]
TRIAL = (
    "mount -t tmpfs none /run && ip netns add trial && ip link add name switch type bridge"
    " && ip link add name trial type veth peer name eth0 netns trial && ip netns exec trial unshare --uts true"
)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    pytest.importorskip("moto.server", reason="moto is not installed")
    if not (shutil.which("ip") and shutil.which("unshare")):
        pytest.skip("making hosts needs Linux, with ip (iproute2) and unshare (util-linux)")
    if (trial := subprocess.run([*ISOLATED, "sh", "-c", TRIAL], capture_output=True, text=True)).returncode:
        pytest.skip(f"network namespaces cannot be made here: {trial.stderr.strip()}")
    folder = tmp_path_factory.mktemp("hosts")
    variables = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    subprocess.run(
        [*ISOLATED, sys.executable, Path(__file__).with_name("separate_hosts.py"), folder],
        env=variables | AWS_VARIABLES | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        check=True,
        timeout=300,
    )
    return json.loads((folder / "found.json").read_text())


@pytest.mark.slow
def test_the_hosts_share_no_folder(found):
    assert "2 workers cannot use" in found["refusal"] and "does not see the files" in found["refusal"]


@pytest.mark.slow
def test_workers_move_the_volumes_through_a_store_that_fails_at_times(found):
    def hosts(method, part):
        return {host for host, used, path, _ in found["requests"] if used == method and part in path}

    assert hosts("PUT", "/spatial/c.") == {"worker-1", "worker-2"} <= hosts("GET", "/projections/c.")
    assert {"GET", "PUT"} <= {method for _, method, _, failed in found["requests"] if failed}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "workers_left"), [("global", 2), ("slabs", 1)], ids=["briefly", "until dropped"]
)
def test_a_worker_that_is_cut_off_changes_nothing(found, name, workers_left):
    assert found[name] == {"mended": True, "workers": workers_left, "error": pytest.approx(0, abs=1e-4)}
