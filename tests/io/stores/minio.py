"""A real S3 server on loopback, for tests and benchmarks."""

import os
import socket
import subprocess
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import boto3

KEY, SECRET = "tester", "not-a-real-secret"


class Minio:
    def __init__(self, program, directory):
        with socket.socket() as free_socket:
            free_socket.bind(("127.0.0.1", 0))
            port = free_socket.getsockname()[1]
        self.url = f"http://127.0.0.1:{port}"
        self.environment = {
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        settings = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "HOME": str(directory)}
        settings |= {"MINIO_BROWSER": "off", "MINIO_UPDATE": "off", "MINIO_DRIVE_SYNC": "off"}
        self._process = subprocess.Popen(
            [
                program,
                "server",
                "--quiet",
                "--address",
                f"127.0.0.1:{port}",
                Path(directory, "data"),
            ],
            env={**os.environ, **settings},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        self.client = boto3.session.Session(KEY, SECRET, region_name="us-east-1").client(
            "s3", endpoint_url=self.url
        )
        deadline = time.monotonic() + 60
        while not self._is_ready():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError("MinIO did not start")
            time.sleep(0.2)

    def create_bucket(self, objects):
        """Returns the URL of a new bucket with `objects`, which maps keys to bytes."""
        name = f"b{uuid.uuid4().hex}"
        self.client.create_bucket(Bucket=name)
        with ThreadPoolExecutor(4) as pool:
            put = self.client.put_object
            list(pool.map(lambda key: put(Bucket=name, Key=key, Body=objects[key]), objects))
        return f"s3://{name}"

    def list_keys(self, url):
        listed = self.client.list_objects_v2(Bucket=url.removeprefix("s3://"))
        return [each["Key"] for each in listed.get("Contents", ())]

    def kill(self):
        self._process.kill()
        self._process.wait()

    def _is_ready(self):
        try:
            self.client.list_buckets()
        except Exception:
            return False
        return True


def read_directory(directory):
    files = (path for path in Path(directory).rglob("*") if path.is_file())
    return {str(path): path.read_bytes() for path in files}
