"""Retrier, on a simulated clock."""

import pytest

from cvm_beam.io.retry import Retrier


class Server:
    """Raises ConnectionError until `recovery_time`."""

    def __init__(self, recovery_time, **options):
        self.now, self.recovery_time = 0, recovery_time
        self.retrier = Retrier(
            ConnectionError, OSError, 60, monotonic=lambda: self.now, sleep=self.sleep, **options
        )

    def sleep(self, seconds):
        self.now += seconds

    def get_response(self):
        if self.now < self.recovery_time:
            raise ConnectionError("refused")
        return "response"


def test_each_outage_has_its_own_timeout(caplog):
    server = Server(recovery_time=50)
    assert server.retrier.call(server.get_response) == "response"
    assert 50 <= server.now <= 51 and not server.retrier.is_in_outage
    assert caplog.messages == ["refused; retrying for up to 60 s"] * 3
    server.recovery_time = 100
    assert server.retrier.call(server.get_response) == "response"


def test_a_longer_outage_is_fatal():
    server = Server(recovery_time=100)
    with pytest.raises(OSError, match="gave up after 60 s: refused"):
        server.retrier.call(server.get_response)
    assert 60 <= server.now <= 61


def test_other_errors_are_not_retried():
    with pytest.raises(ZeroDivisionError):
        Server(0).retrier.call(lambda: 1 / 0)


def test_a_stop_request_interrupts_the_retries():
    server = Server(recovery_time=100, is_stopping=lambda: server.now > 5)
    with pytest.raises(KeyboardInterrupt):
        server.retrier.call(server.get_response)
    assert server.now < 7
