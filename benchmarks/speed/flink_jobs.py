"""The two jobs that the Flink benchmark compares. Each counts users by page and window.

`window` and `delay`, by which the watermark trails the newest event, are in seconds.
"""

import os
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

SQL_SOURCES = Path(__file__).with_name("flink_sql")
_STATEMENTS = """
CREATE TABLE events (
  ts BIGINT, page STRING, `user` STRING,
  event_time AS TO_TIMESTAMP_LTZ(ts, 3),
  WATERMARK FOR event_time AS event_time - INTERVAL '{delay}' SECOND(3)
) WITH (
  'connector' = 'kafka', 'properties.bootstrap.servers' = '{kafka}', 'topic' = '{topic}',
  'scan.startup.mode' = 'earliest-offset', 'properties.isolation.level' = 'read_committed',
  'format' = 'json'
);
CREATE TABLE counts (window_start TIMESTAMP(3), page STRING, estimate BIGINT) WITH (
  'connector' = 'kafka', 'properties.bootstrap.servers' = '{kafka}', 'topic' = '{output}',
  'format' = 'json', 'json.timestamp-format.standard' = 'ISO-8601'
);
INSERT INTO counts
SELECT window_start, page, COUNT(DISTINCT `user`)
FROM TABLE(TUMBLE(TABLE events, DESCRIPTOR(event_time), INTERVAL '{window}' SECOND(3)))
GROUP BY window_start, window_end, page
"""


def start_cvm_beam(cluster, kafka, topic, output, window, delay):
    """`cvm-beam stream`, with a Python worker process for each task manager."""
    from tests.runners.processes import python

    # Beam starts its worker processes as `python`.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return python(
        *("-m", "cvm_beam", "stream", "--kafka", kafka, "--topic", topic, "--output-topic", output),
        *("--value", "user", "--by", "page", "--time", "ts", "--window", f"{window}s"),
        *("--max-delay", f"{delay}s", "--idle-timeout", "1h", *cluster.options),
        "--experiments=use_loopback_process_worker",
        env=os.environ | {"PATH": path},
    )


def start_sql(cluster, kafka, topic, output, window, delay):
    """Flink SQL's exact count, with its default settings and state on the heap."""
    from tests.runners.processes import start_process

    flink, extra = Path(cluster.run_script("jars").strip()), download_sql_jars()
    needed = "flink-table-*", "flink-connector-*", "flink-json-*", "kafka-clients-*"
    jars = {jar for pattern in needed for jar in extra.glob(pattern) if "planner" not in jar.name}
    where = {"kafka": kafka, "topic": topic, "output": output}
    statements = _STATEMENTS.format(**where, window=window, delay=delay)
    return start_process(
        *("java", "--add-opens=java.base/java.util=ALL-UNNAMED", "-XX:TieredStopAtLevel=1"),
        *("-cp", f"{flink}/*:{extra}/*:{extra}", "RunSql", cluster.environment["FLINK_REST_PORT"]),
        *(",".join(map(str, sorted(jars))), *statements.split(";")),
    )


def download_sql_jars():
    """Returns the cached directory of Flink SQL's jars and the compiled launcher."""
    from tests.runners.flink import SCRIPT

    pom, launcher = SQL_SOURCES / "pom.xml", SQL_SOURCES / "RunSql.java"
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "cvm-beam")
    directory = cache / f"flink-sql-{zlib.crc32(pom.read_bytes() + launcher.read_bytes())}"
    if not directory.exists():
        flink = subprocess.check_output([SCRIPT, "jars"], text=True).strip()
        with tempfile.TemporaryDirectory(prefix="partial.", dir=cache) as temporary:
            jars = Path(temporary, "jars")
            copy = "org.apache.maven.plugins:maven-dependency-plugin:3.11.0:copy-dependencies"
            maven = ["mvn", "-q", "-B", "-f", pom, "-DincludeScope=runtime"]
            subprocess.run([*maven, f"-DoutputDirectory={jars}", copy], check=True)
            javac = ["javac", "-proc:none", "-cp", f"{flink}/*:{jars}/*", "-d", jars, launcher]
            subprocess.run(javac, check=True)
            jars.rename(directory)
    return directory
