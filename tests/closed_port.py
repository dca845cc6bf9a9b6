"""An address for tests in which nothing should connect, or nothing should answer."""

import atexit
import socket

# It is bound and never listens, so no other program can be at this port.
_socket = socket.socket()
_socket.bind(("127.0.0.1", 0))
atexit.register(_socket.close)

CLOSED = f"127.0.0.1:{_socket.getsockname()[1]}"
