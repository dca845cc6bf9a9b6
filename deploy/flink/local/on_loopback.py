"""Runs a Python program, or `-m MODULE`, with its gRPC servers on 127.0.0.1.

Some of Beam's servers listen on every interface, for requests to run code. Its worker pool listens
on `localhost:0`, where gRPC chooses a port that is free on ::1 and carries on if another process
has that port on 127.0.0.1. The runner then connects to that other process, and Prism crashes.
"""

import re
import runpy
import sys
from pathlib import Path

from grpc import _server

_add_port = _server._Server.add_insecure_port


def _add_loopback_port(server: object, address: str) -> int:
    return _add_port(server, re.sub(r"^(\[::\]|localhost):", "127.0.0.1:", address))


def bind_servers_to_loopback() -> None:
    _server._Server.add_insecure_port = _add_loopback_port


if __name__ == "__main__":
    bind_servers_to_loopback()
    if sys.argv[1] == "-m":
        del sys.argv[:2]
        sys.path[0] = str(Path.cwd())
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        del sys.argv[0]
        sys.path[0] = str(Path(sys.argv[0]).resolve().parent)
        runpy.run_path(sys.argv[0], run_name="__main__")
