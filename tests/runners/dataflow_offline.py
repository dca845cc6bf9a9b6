"""Runs a pipeline as a Flex Template's launcher does, with no credentials and no network.

python dataflow_offline.py DIRECTORY PIPELINE.py ARG...

What would be staged in Cloud Storage goes to DIRECTORY. Any use of a socket ends the process.
"""

import os
import runpy
import sys
from pathlib import Path
from unittest.mock import patch

REFUSED = 97
_NETWORK = ("socket.connect", "socket.sendto", "socket.getaddrinfo", "socket.gethostbyname")


def refuse_network(event, arguments):
    # Not an exception, which Google's clients would catch and retry.
    if event in _NETWORK:
        print(f"refused {event}{arguments}", file=sys.stderr, flush=True)
        os._exit(REFUSED)


def main(directory, pipeline, *arguments):
    os.environ["NO_GCE_CHECK"] = "true"
    sys.addaudithook(refuse_network)
    from google.auth.credentials import AnonymousCredentials

    def stage(self, location, name, stream, *_, **__):
        (Path(directory) / name).write_bytes(stream.read())

    # First, so that no module of Beam's ever sees the real look-up.
    patch("google.auth.default", return_value=(AnonymousCredentials(), None)).start()
    patch("apache_beam.internal.gcp.auth.get_service_credentials", return_value=None).start()
    patch("apache_beam.io.gcp.gcsio.GcsIO.is_soft_delete_enabled", return_value=False).start()
    client = "apache_beam.runners.dataflow.internal.apiclient.DataflowApplicationClient"
    patch(f"{client}.stage_file", stage).start()
    # Naming localhost also makes the client use HTTP, whose sockets the hook sees, and not gRPC.
    sys.argv = [pipeline, *arguments, "--no_auth", "--dataflow_endpoint=http://localhost:1"]
    runpy.run_path(pipeline, run_name="__main__")


if __name__ == "__main__":
    main(*sys.argv[1:])
