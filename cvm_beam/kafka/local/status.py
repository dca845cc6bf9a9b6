"""The status of a live read: in the log, and at `/metrics` and `/healthz`."""

import contextlib
import logging
import socket
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from cvm_beam.io.extras import require
from cvm_beam.io.timezones import SECOND
from cvm_beam.kafka.messages import Partition
from cvm_beam.kafka.options import Clock
from cvm_beam.kafka.reading.delivery import DecodedBatch
from cvm_beam.kafka.reading.reader import Cursor
from cvm_beam.runners.live.feed import MIN_WATERMARK
from cvm_beam.windows.iso_format import format_iso

_REPORT_SECONDS, _UNHEALTHY_SECONDS = 10, 60
_LOG = logging.getLogger(__name__)


class Hold(NamedTuple):
    """Why the watermark is no further: a label for the metrics, and a description for the log."""

    reason: str
    description: str
    partition: Partition | None = None


OUTAGE = Hold("outage", "Kafka, which does not answer")
REPLAY = Hold("replay", "the replay of what the last run had read")
FIELD = Hold("field", "messages that lack a field of the query")
IDLE = Hold("idle", "the last events, as every partition is idle")


def get_hold(cursors: Mapping[Partition, Cursor], now: int) -> Hold:
    """Returns what the slowest of these partitions is waiting for."""
    # Among partitions at the same time, this names one that is not about to be idle.
    *_, partition = min((c.clock.time, not c.hidden_count, c.at_end, p) for p, c in cursors.items())
    cursor = cursors[partition]
    if not cursor.at_end:
        return Hold("backlog", f"{partition}, which is {cursor.lag:,} records behind", partition)
    if cursor.hidden_count:
        text = f"{partition}, where a transaction has been left open at offset {cursor.end}"
        return Hold("transaction", text, partition)
    silence = max(0, now - cursor.clock.last_heard) // SECOND
    return Hold("silence", f"{partition}, which has had no record for {silence} s", partition)


class Status:
    """Other threads read it, so its dicts are replaced and never changed."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self.watermark, self.open_windows = clock, MIN_WATERMARK, 0
        self.answered_at = self._reported_at = clock.monotonic()
        self.hold: Hold | None = None
        self.committed_at: float | None = None
        self._counters, self._missing = Counter[str](), Counter[str]()
        self._lags: dict[Partition, int] = {}
        self._reported: tuple[int, Hold | None] = MIN_WATERMARK, None

    def add(self, batch: DecodedBatch) -> None:
        self._counters = self._counters + Counter(batch.get_counters())
        if (table := batch.table) is not None:
            nulls = {name: table[name].null_count for name in table.column_names}
            self._missing = self._missing + Counter(nulls)

    def update_lags(self, cursors: Mapping[Partition, Cursor]) -> None:
        """They include the records behind an open transaction, which cannot be read yet."""
        self._lags = {p: c.lag + c.hidden_count * (not c.finished) for p, c in cursors.items()}

    def log_if_due(self) -> None:
        if self._clock.monotonic() - self._reported_at < _REPORT_SECONDS:
            return
        hold, counters, watermark = self.hold, self._counters, self.watermark
        time = "unknown" if watermark == MIN_WATERMARK else format_iso(watermark // 1000 * 1000)
        _LOG.info(
            f"read {counters['records_read']:,} records; lag {sum(self._lags.values()):,}, "
            f"late {counters['late_records']:,}, set aside {counters['dead_letters']:,}; "
            f"event time {time}{f', held by {hold.description}' if hold else ''}"
        )
        if hold and hold.reason == "transaction" and self._reported == (watermark, hold):
            _LOG.warning(
                f"no window can close until the transaction in {hold.partition} ends; look for a "
                "producer that hangs, or wait for its transaction.timeout.ms"
            )
        self._reported_at, self._reported = self._clock.monotonic(), (watermark, hold)

    def get_health(self) -> tuple[int, str]:
        """Returns an HTTP status and its text."""
        if (silence := self._clock.monotonic() - self.answered_at) < _UNHEALTHY_SECONDS:
            return 200, "ok"
        return 503, f"no broker response for {silence:.0f} s (limit {_UNHEALTHY_SECONDS} s)"

    def collect(self) -> Iterator[Any]:
        """Yields the metrics, as prometheus_client asks of a collector."""
        from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily

        counters, hold, partition_labels = self._counters, self.hold, ("topic", "partition")
        age = self.watermark > MIN_WATERMARK and (self._clock.now() - self.watermark) / SECOND
        missing = {(name,): count for name, count in self._missing.items()}
        held = {(hold.reason, *(hold.partition or ("", ""))): 1} if hold else {}
        for name, description, values, *labels in (
            ("records_total", "Records read.", counters["records_read"]),
            ("late_records_total", "Records whose window had closed.", counters["late_records"]),
            ("undecodable_records_total", "Records set aside.", counters["dead_letters"]),
            ("missing_values_total", "Rows with no value in a field.", missing, "field"),
            ("lag_records", "Offsets not yet read.", self._lags, *partition_labels),
            ("watermark_age_seconds", "The wall clock less the watermark.", age or None),
            ("watermark_held", "What holds the watermark.", held, "reason", *partition_labels),
            ("open_windows", "Windows that are being counted.", self.open_windows),
            ("last_commit_timestamp_seconds", "When it committed.", self.committed_at),
            ("healthy", "Whether /healthz answers 200.", int(self.get_health()[0] == 200)),
        ):
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            metric = kind(f"cvm_beam_{name}", description, labels=labels)
            for texts, value in values.items() if isinstance(values, dict) else [((), values)]:
                if value is not None:
                    metric.add_metric([str(text) for text in texts], value)
            yield metric


@contextlib.contextmanager
def serve_metrics(address: tuple[str, int], status: Status) -> Iterator[None]:
    from http.server import ThreadingHTTPServer

    library = require("prometheus_client", "metrics", "--metrics-port (metrics_port=)")
    registry = library.CollectorRegistry()
    registry.register(status)
    library.ProcessCollector(registry=registry)

    class Handler(library.MetricsHandler.factory(registry)):  # type: ignore[misc]
        timeout = 10

        def do_GET(self) -> None:
            if (path := self.path.partition("?")[0]) == "/metrics":
                return super().do_GET()
            code, text = status.get_health() if path == "/healthz" else (404, "try /metrics")
            self.send_response(code)
            self.send_header("Content-Type", "text/plain; charset=utf-8")
            self.end_headers()
            self.wfile.write(f"{text}\n".encode())

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET

        def handle_error(self, *_: Any) -> None:
            """A scraper may hang up at any time, which is not worth logging."""

    try:
        server = Server(address, Handler)
    except OSError as error:
        raise ValueError(
            f"cannot serve metrics at {address[0]}:{address[1]} ({error.strerror}); "
            "choose another --metrics-port (metrics_port=) or --metrics-host (metrics_host=)"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
