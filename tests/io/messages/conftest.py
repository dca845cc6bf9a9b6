from tests.io.messages.registry_server import registry  # noqa: F401
