"""The gRPC connections between a launcher, its runner and its workers."""

import socket

import grpc
import pytest
from apache_beam.runners.worker.worker_pool_main import BeamFnExternalWorkerPoolServicer

from cvm_beam.cli.errors import describe_error
from tests.closed_port import CLOSED


def test_a_worker_pool_fails_if_its_ipv4_port_is_in_use():
    """Otherwise it would listen on ::1 alone, and the runner would reach the port's owner."""
    with socket.create_server(("127.0.0.1", 0)) as owner, pytest.raises(RuntimeError, match="bind"):
        BeamFnExternalWorkerPoolServicer.start(port=owner.getsockname()[1])


def test_a_failed_call_is_described_by_its_cause():
    with grpc.insecure_channel(CLOSED) as channel, pytest.raises(grpc.RpcError) as raised:
        next(channel.unary_stream("/service/method")(b""))
    message = describe_error(raised.value)
    assert message.startswith("the connection to the runner failed: ")
    assert "Connection refused" in message
