"""flink.sh's commands for running jobs, over Flink's REST API: control.py URL COMMAND [JOB]."""

import json
import re
import sys
import time
import urllib.error
import urllib.request
from typing import Any

TERMINAL_STATES = "FINISHED", "FAILED", "CANCELED"
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class FlinkError(Exception):
    pass


def find_cause(trace: str) -> str:
    """Python's last error if a worker failed, or else Java's deepest."""
    python_errors = re.findall(
        r"^(?:\w+\.)*\w*(?:Error|Exception): (?!org\.|java\.)(.*)", trace, re.M
    )
    java_errors = re.findall(r"^Caused by: \S+: (.*)", trace, re.M)
    found = python_errors if "Traceback" in trace and python_errors else java_errors
    return found[-1] if found else trace.strip().partition("\n")[0]


class Cluster:
    def __init__(self, url: str) -> None:
        self._url = url

    def request(self, path: str, body: Any = None, method: str | None = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"{self._url}/{path}", data, method=method)
        try:
            with _OPENER.open(request, timeout=120) as response:
                return json.load(response)
        except urllib.error.HTTPError as error:
            raise FlinkError(find_cause("\n".join(json.load(error)["errors"]))) from None
        except OSError as error:
            raise FlinkError(f"Flink does not answer at {self._url}: {error}") from None

    def get_states(self) -> dict[str, str]:
        jobs = sorted(self.request("jobs/overview")["jobs"], key=lambda job: job["start-time"])
        return {job["jid"]: job["state"] for job in jobs}

    def resolve_job(self, job: str | None) -> str:
        running = [
            each for each, state in self.get_states().items() if state not in TERMINAL_STATES
        ]
        if job in running or (job is None and len(running) == 1):
            return job or running[0]
        if not running:
            raise FlinkError("no job is running")
        raise FlinkError(f"name one of the running jobs: {', '.join(running)}")

    def get_last_failure(self, job: str) -> str:
        entries = self.request(f"jobs/{job}/exceptions")["exceptionHistory"]["entries"]
        return find_cause(entries[0]["stacktrace"]) if entries else ""

    def take_savepoint(self, job: str, action: str, body: dict[str, bool]) -> str:
        trigger = self.request(f"jobs/{job}/{action}", body)["request-id"]
        while not (done := self.request(f"jobs/{job}/savepoints/{trigger}").get("operation")):
            time.sleep(0.2)
        if failure := done.get("failure-cause"):
            raise FlinkError(f"Flink took no savepoint: {find_cause(failure['stack-trace'])}")
        return str(done["location"]).removeprefix("file:")

    def wait_until_terminal(self, job: str) -> None:
        while self.get_states()[job] not in TERMINAL_STATES:
            time.sleep(0.2)


def main(url: str, command: str, job: str | None = None) -> None:
    cluster = Cluster(url)
    if command == "jobs":
        for each, state in cluster.get_states().items():
            if job in (None, each):
                print(f"{each} {state} {cluster.get_last_failure(each)}".rstrip())
        return
    job = cluster.resolve_job(job)
    if command == "savepoint":
        print(cluster.take_savepoint(job, "savepoints", {"cancel-job": False}))
        return
    if command == "cancel":
        cluster.request(f"jobs/{job}?mode=cancel", method="PATCH")
    else:
        path = cluster.take_savepoint(job, "stop", {"drain": command == "drain"})
        if command == "suspend":  # A drained job's savepoint has nothing left to resume.
            print(path)
    cluster.wait_until_terminal(job)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except FlinkError as error:
        sys.exit(f"flink.sh: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
