"""Runs a stream's pipeline on a cluster, and cancels the job if the command is stopped."""

import contextlib
import threading
import time
import uuid
from collections.abc import Sequence
from typing import Any

import apache_beam as beam
import grpc
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import FlinkRunnerOptions, GoogleCloudOptions
from apache_beam.runners.runner import PipelineState

from cvm_beam.cli.errors import USER_ERROR_LINE, describe_error
from cvm_beam.cli.terminal import defer_interrupts, print_message, suppress_library_output
from cvm_beam.results.schema import Column, create_table
from cvm_beam.results.text_format import format_json_lines
from cvm_beam.runners import flink
from cvm_beam.runners.detection import Runner, get_runner
from cvm_beam.runners.flink_rest import TERMINAL_STATES, FlinkRest
from cvm_beam.transforms.io.parts import create_file

_CANCEL_TIMEOUT_SECONDS, _POLL_SECONDS = 120, 2
# One of our errors that occurs twice in this time is deterministic. A failure that an outage
# causes takes longer, because the worker retries first.
_REPEATED_FAILURE_SECONDS = 240
# With these, the cluster is inside the job server, or only the job server knows its address.
_NO_ADDRESS = "[auto]", "[local]"


def run_on_cluster(pipeline: Any) -> Any:
    """Returns the result of a job that has ended. On Ctrl-C it cancels the job, and raises."""
    master = pipeline.options.view_as(FlinkRunnerOptions).flink_master
    # A FlinkRunner with no address runs the cluster in a child process, which ends with ours.
    is_embedded = get_runner(pipeline) is Runner.FLINK and master in _NO_ADDRESS
    is_flink = not is_embedded and flink.streams_on_flink(pipeline)
    job, result = _FlinkJob(pipeline, master) if is_flink else None, None
    # LOOPBACK workers raise when the cluster disconnects, which may be after the job has ended.
    report = threading.excepthook
    threading.excepthook = lambda x: None if isinstance(x.exc_value, grpc.RpcError) else report(x)
    with suppress_library_output():
        try:
            # An interrupt during submission would leave a job that we cannot identify.
            with defer_interrupts(interrupt := threading.Event()):
                result = pipeline.run()
            if interrupt.is_set():
                raise KeyboardInterrupt
            job.wait(result) if job else result.wait_until_finish()
        except KeyboardInterrupt:
            if result is not None:
                job.cancel(result) if job else result.cancel()
            raise
    return result


class _FlinkJob:
    """Beam does not expose the id of a pipeline's Flink job, so the job is found by name."""

    def __init__(self, pipeline: Any, master: str) -> None:
        options = pipeline.options.view_as(GoogleCloudOptions)
        self._name = options.job_name = options.job_name or f"cvm-beam-{uuid.uuid4().hex[:12]}"
        self._rest, self._id, self._fatal_trace = FlinkRest(master), "", ""
        problem = "add --flink_master=HOST:PORT" if master in _NO_ADDRESS else ""
        try:
            self._existing_job_ids = set(() if problem else self._rest.find_jobs(self._name))
        except OSError as error:
            problem = f"Flink does not respond at {master}: {error}"
        self._is_reachable = not problem
        if problem:
            print_message(f"stopping this command will not cancel the job {self._name}; {problem}")

    def wait(self, result: Any) -> None:
        """Reports restarts, which Flink hides from Beam, and cancels a job that cannot recover."""
        done = threading.Event()
        if self._is_reachable:
            threading.Thread(target=self._poll_failures, args=(done,), daemon=True).start()
        try:
            result.wait_until_finish()
        finally:
            done.set()
            if self._fatal_trace:
                raise RuntimeError(self._fatal_trace)

    def cancel(self, result: Any) -> None:
        """Waits until the job has ended. The job server may not have submitted it yet."""
        deadline, is_requested = time.monotonic() + _CANCEL_TIMEOUT_SECONDS, False
        try:
            while self._is_reachable and time.monotonic() < deadline:
                state = self._find_state()
                if state in TERMINAL_STATES if state else PipelineState.is_terminal(result.state):
                    if is_requested:
                        print_message(f"cancelled the Flink job {self._id}")
                    return
                if self._id and not is_requested:
                    self._rest.cancel(self._id)
                    is_requested = True
                time.sleep(0.2)
        except OSError as error:
            print_message(f"Flink did not cancel the job: {error}")
        print_message(f"the Flink job {self._name} may still be running; use `flink cancel`")

    def _poll_failures(self, done: threading.Event) -> None:
        reported_cause = ""
        while not done.wait(_POLL_SECONDS):
            with contextlib.suppress(OSError):
                is_active = self._find_state() in ("RUNNING", "RESTARTING")
                if not is_active or not (history := self._rest.get_failures(self._id, 2)):
                    continue
                (last_time, trace), (previous_time, _) = history[0], history[-1]
                cause, *previous_causes = (describe_error(RuntimeError(x)) for _, x in history)
                is_recent = last_time - previous_time < _REPEATED_FAILURE_SECONDS
                if cause in previous_causes and is_recent and USER_ERROR_LINE.search(trace):
                    self._fatal_trace = trace
                    self._rest.cancel(self._id)
                elif cause != reported_cause:
                    print_message(f"Flink restarted the job after a failure: {cause}")
                    reported_cause = cause

    def _find_state(self) -> str | None:
        """Returns None until exactly one new job has had our name."""
        jobs = self._rest.find_jobs(self._name)
        if not self._id and len(new_ids := jobs.keys() - self._existing_job_ids) == 1:
            (self._id,) = new_ids
        return jobs.get(self._id)


class WriteMessages(beam.DoFn):
    """Writes DeadLetters or LateRecords to `directory`, as one JSON Lines file for each bundle.

    A file is complete before its bundle's offsets can be committed. A retry may repeat a message.
    """

    def __init__(self, directory: str, columns: Sequence[Column]) -> None:
        self._directory, self._columns = directory, columns

    def start_bundle(self) -> None:
        self._messages: list[dict[str, Any]] = []

    def process(self, message: Any) -> None:
        self._messages.append(message._asdict())

    def finish_bundle(self) -> None:
        if not self._messages:
            return
        lines = format_json_lines(create_table(self._columns, self._messages), self._columns)
        with create_file(FileSystems.join(self._directory, f"{uuid.uuid4().hex}.jsonl")) as file:
            file.write("".join(f"{line}\n" for line in lines.to_pylist()).encode())
