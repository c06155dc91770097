"""An S3 server for one test, on loopback."""

import uuid
from contextlib import contextmanager

import fsspec
import pytest

AWS_VARIABLES = {"AWS_EC2_METADATA_DISABLED": "true", "AWS_DEFAULT_REGION": "us-east-1"}


@contextmanager
def local_bucket():
    """Yields the URL of an empty bucket."""
    moto = pytest.importorskip("moto.server", reason="moto is not installed")
    server, name = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False), uuid.uuid4().hex
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    try:
        with pytest.MonkeyPatch.context() as patch:
            for variable, value in AWS_VARIABLES.items():
                patch.setenv(variable, value)
            patch.setitem(
                fsspec.config.conf, "s3", {"endpoint_url": endpoint, "key": "test", "secret": "test"}
            )
            fsspec.filesystem("s3").mkdir(name)
            yield f"s3://{name}"
    finally:
        server.stop()
