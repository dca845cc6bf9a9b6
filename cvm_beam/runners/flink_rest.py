"""Finds and cancels jobs through Flink's REST API.

Beam's job server cannot do this. Asked to cancel, it only stops waiting, and the job runs on.
"""

import json
import urllib.request
from typing import Any

TERMINAL_STATES = frozenset({"FINISHED", "FAILED", "CANCELED"})
_TIMEOUT_SECONDS = 20


class FlinkRest:
    """Every call raises OSError if the job manager is unreachable or returns an error."""

    def __init__(self, master: str) -> None:
        self.url = (master if "://" in master else f"http://{master}").rstrip("/")
        # The job server does not use the environment's proxy to reach this address either.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def find_jobs(self, name: str) -> dict[str, str]:
        """Returns the state of each job that has this name, by its id."""
        jobs = self._request("GET", "jobs/overview")["jobs"]
        return {job["jid"]: job["state"] for job in jobs if job["name"] == name}

    def get_failures(self, job: str, count: int) -> list[tuple[float, str]]:
        """Returns the time in seconds and the stack trace of the latest failures, newest first."""
        history = self._request("GET", f"jobs/{job}/exceptions?maxExceptions={count}")
        entries = history["exceptionHistory"]["entries"]
        return [(entry["timestamp"] / 1000, entry["stacktrace"]) for entry in entries]

    def cancel(self, job: str) -> None:
        self._request("PATCH", f"jobs/{job}?mode=cancel")

    def _request(self, method: str, path: str) -> Any:
        request = urllib.request.Request(f"{self.url}/{path}", method=method)
        with self._opener.open(request, timeout=_TIMEOUT_SECONDS) as response:
            try:
                return json.load(response)
            except ValueError:
                raise OSError(f"{self.url} is not Flink's REST API") from None
