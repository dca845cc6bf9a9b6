"""TLS settings for the schema registry and the OAuth token endpoint."""

import ssl


def create_ssl_context(ca_file: str | None = None) -> ssl.SSLContext:
    """Returns a client context that trusts `ca_file`, or the system's certificates without one."""
    context = ssl.create_default_context(cafile=ca_file)
    # Python's default refuses a CA with no keyUsage extension, as `openssl req -x509` makes it.
    # Kafka's clients accept one. The chain and the host name are still verified.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
