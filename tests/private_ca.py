"""A private CA as most guides make it, which has no keyUsage extension."""

import ssl
import subprocess

_NEW_KEY = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
_COMMANDS = [
    f"req -x509 {_NEW_KEY} -keyout ca.key -out ca.pem -subj /CN=test-ca -days 2",
    f"req -new {_NEW_KEY} -keyout host.key -out host.csr -subj /CN=host"
    " -addext subjectAltName=IP:127.0.0.1",
    "x509 -req -in host.csr -CA ca.pem -CAkey ca.key -copy_extensions copy -out host.pem",
]


def enable_tls(server, directory, verify_mode=ssl.CERT_NONE):
    """Writes ca.pem, host.pem and host.key to `directory`, and makes an HTTPServer use them."""
    for command in _COMMANDS:
        subprocess.run(
            ["openssl", *command.split()], cwd=directory, check=True, capture_output=True
        )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(directory / "host.pem", directory / "host.key")
    context.load_verify_locations(directory / "ca.pem")
    context.verify_mode = verify_mode
    server.get_request = lambda: (context.wrap_socket(server.socket.accept()[0], True), ("", 0))
