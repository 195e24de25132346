"""An S3 server on loopback, and an environment in which nothing else can be reached."""

import logging
import os
import threading
from contextlib import contextmanager

import pytest

KEY, SECRET = "dummy-key-id", "dummy-secret-value"


@contextmanager
def serving(empty_folder):
    """Yield a client of the server, with the environment pointing at it."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
            patch.delenv(name)
        settings = {
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_CONFIG_FILE": str(empty_folder / "config"),
            "AWS_SHARED_CREDENTIALS_FILE": str(empty_folder / "credentials"),
            "BOTO_CONFIG": str(empty_folder / "boto"),
            "no_proxy": "127.0.0.1",
        }
        for name, value in settings.items():
            patch.setenv(name, value)
        with _server() as endpoint:
            import boto3

            patch.setenv("AWS_ENDPOINT_URL", endpoint)
            yield boto3.Session().client("s3", endpoint_url=endpoint)


@contextmanager
def _server():
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, create_backend_app("s3"), threaded=True)
    thread = threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True)
    thread.start()
    try:
        yield f"http://127.0.0.1:{server.port}"
    finally:
        server.shutdown()
        thread.join()
        server.server_close()
