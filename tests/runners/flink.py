"""The cluster that deploy/flink/flink.sh starts."""

import json
import os
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path

from tests.kafka.broker import find_free_ports, wait_for
from tests.runners.processes import JOB_TIMEOUT_SECONDS, ROOT, start_process

SCRIPT = ROOT / "deploy" / "flink" / "flink.sh"
_PORTS = ("FLINK_REST_PORT", "FLINK_RPC_PORT", "FLINK_JOB_PORT")
# Frequent checkpoints fall inside bundles. Of two values for an option, the last wins.
FREQUENT_CHECKPOINTS = ["--checkpointing_interval=1000", "--min_pause_between_checkpoints=100"]


class Flink:
    """On free ports, unless flink.sh's own variables name a cluster to reuse.

    With `isolated=True` it ignores those variables, so it can run beside a reused cluster.
    """

    def __init__(self, directory, isolated=False, **settings):
        ours = dict(
            zip(_PORTS, map(str, find_free_ports(3)), strict=True), FLINK_DIR=str(directory)
        )
        ours |= settings
        variables = {**os.environ, **ours} if isolated else {**ours, **os.environ}
        self.environment = variables | {"PYTHON": sys.executable}
        self.directory = Path(self.environment["FLINK_DIR"])
        self.is_owned = self.directory == directory
        self.options = self.run_script("options").split()

    def run_script(self, *command, **settings):
        run, environment = [SCRIPT, *command], self.environment | settings
        return subprocess.check_output(run, env=environment, text=True, timeout=JOB_TIMEOUT_SECONDS)

    def launch(self, *command, root=ROOT):
        """Starts `submit` or `resume`, with the package that is in `root`."""
        return start_process(
            SCRIPT, *command, cwd=root, env=self.environment | {"PYTHONPATH": str(root)}
        )

    def pid(self, name):
        return int((self.directory / f"{name}.pid").read_text())

    def request_rest(self, path, method="GET"):
        url = f"http://127.0.0.1:{self.environment['FLINK_REST_PORT']}/{path}"
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        request = urllib.request.Request(url, b"{}" if method == "POST" else None, method=method)
        with direct.open(request, timeout=60) as response:
            return json.load(response)

    def list_unfinished_jobs(self):
        jobs = self.request_rest("jobs")["jobs"]
        return [
            job["id"] for job in jobs if job["status"] not in ("FINISHED", "FAILED", "CANCELED")
        ]

    def cancel_jobs(self):
        for job in self.list_unfinished_jobs():
            self.request_rest(f"jobs/{job}?mode=cancel", "PATCH")
        wait_for(lambda: not self.list_unfinished_jobs())

    def get_checkpoint_counts(self, job):
        """How many are `completed`, and how often one was `restored`."""
        return self.request_rest(f"jobs/{job}/checkpoints")["counts"]

    def take_checkpoint(self, job):
        """Returns Flink's statistics of it."""
        path = f"jobs/{job}/checkpoints"
        request = f"{path}/{self.request_rest(path, 'POST')['request-id']}"
        done = wait_for(
            lambda: self.request_rest(request).get("operation"), JOB_TIMEOUT_SECONDS, pause=0.2
        )
        assert "checkpointId" in done, done
        return self.request_rest(f"jobs/{job}/checkpoints/details/{done['checkpointId']}")

    def list_task_managers(self, job):
        """The names, as flink.sh has them, of those that run the job's tasks."""
        vertices = (
            f"jobs/{job}/vertices/{v['id']}" for v in self.request_rest(f"jobs/{job}")["vertices"]
        )
        ids = {
            task["taskmanager-id"]
            for path in vertices
            for task in self.request_rest(path)["subtasks"]
        }
        return {each.rpartition("-")[0] for each in ids}

    def kill_task_manager(self, name="taskmanager"):
        pid = self.pid(name)
        os.kill(pid, signal.SIGKILL)
        show = ["ps", "-ww", "-o", "args=", "-p", str(pid)]
        wait_for(lambda: b"OnLoopback" not in subprocess.run(show, capture_output=True).stdout)
