"""Tokens for OAUTHBEARER, from a reference or from a token endpoint on loopback."""

import base64
import json
import logging
import pickle
import threading
import urllib.parse
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from cvm_beam.kafka import KafkaError
from cvm_beam.kafka.clients import credentials
from cvm_beam.kafka.clients.connection import Connection
from cvm_beam.kafka.errors import Unreachable
from tests.closed_port import CLOSED
from tests.private_ca import enable_tls

SECRET = "s3cr3t+Zx/9:w=="
SASL = {"security_protocol": "SASL_SSL"}


class Endpoint(BaseHTTPRequestHandler):
    def do_POST(self):
        form = self.rfile.read(int(self.headers["Content-Length"])).decode()
        self.server.forms.append(dict(urllib.parse.parse_qsl(form)))
        # RFC 6749, section 2.3.1: the client id and secret are form-encoded.
        credentials = base64.b64decode(self.headers["Authorization"].split()[1]).decode()
        is_known = list(map(urllib.parse.unquote_plus, credentials.split(":"))) == ["me", SECRET]
        self.send_response(self.server.status if is_known else 401)
        self.end_headers()
        token = {"access_token": f"token-{len(self.server.forms)}", "expires_in": 600}
        self.wfile.write(json.dumps(token).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def endpoint(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("CLIENT_SECRET", SECRET)
    with HTTPServer(("127.0.0.1", 0), Endpoint) as server:
        server.forms, server.status = [], 200
        server.config = SASL | {
            credentials.ENDPOINT: f"http://127.0.0.1:{server.server_port}/token",
            "sasl_oauthbearer_client_id": "me",
            "sasl_oauthbearer_client_secret": "env:CLIENT_SECRET",
            "sasl_oauthbearer_scope": "kafka read",
            "sasl_oauthbearer_extensions": "cluster=a, pool=b",
        }
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_a_token_is_kept_for_half_its_life(endpoint):
    now = 0
    tokens = credentials.Tokens(config := dict(endpoint.config), lambda: now)
    assert config == SASL | {"sasl_mechanism": "OAUTHBEARER"}
    assert (tokens.get_token()[0], tokens.extensions) == ("token-1", {"cluster": "a", "pool": "b"})
    assert endpoint.forms == [{"grant_type": "client_credentials", "scope": "kafka read"}]
    now = 301
    assert tokens.get_token() == ("token-2", 901)


@pytest.mark.parametrize("status", [503, 401])
def test_a_token_that_is_still_valid_survives_a_failed_renewal(endpoint, status, caplog):
    now = 0
    tokens = credentials.Tokens(dict(endpoint.config), lambda: now)
    now, endpoint.status = 301, status
    assert tokens.get_token() == tokens.get_token() == ("token-1", 600)
    assert len(endpoint.forms) == 2 and "valid for 299 s more" in caplog.text
    now = 600
    with pytest.raises(KafkaError, match=f"HTTP {status}"):
        tokens.get_token()
    endpoint.status = 200
    assert tokens.get_token() == ("token-4", 1200)


def test_an_outage_is_distinguished_from_a_login_error(endpoint, monkeypatch):
    endpoint.status = 503
    with pytest.raises(Unreachable, match="HTTP 503"):
        credentials.Tokens(dict(endpoint.config))
    monkeypatch.setenv("CLIENT_SECRET", "wr0ng")
    with pytest.raises(KafkaError, match="refused the login") as raised:
        credentials.Tokens(dict(endpoint.config))
    assert not isinstance(raised.value, Unreachable) and "wr0ng" not in str(raised.value)


def test_the_endpoint_may_have_the_private_ca_of_the_brokers(endpoint, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    enable_tls(endpoint, tmp_path)
    config = endpoint.config | {
        credentials.ENDPOINT: f"https://127.0.0.1:{endpoint.server_port}/token"
    }
    with pytest.raises(KafkaError, match="certificate verify failed"):
        credentials.Tokens(dict(config))
    tokens = credentials.Tokens(config | {"ssl_cafile": str(tmp_path / "ca.pem")})
    assert tokens.get_token()[0] == "token-1"
    assert "/token" in caplog.text and not ("s3cr3t" in caplog.text or "token-1" in caplog.text)


def test_a_token_in_a_file_is_read_again(tmp_path):
    (file := tmp_path / "token").write_text("first\n")
    tokens = credentials.Tokens(SASL | {credentials.TOKEN: f"file:{file}"})
    file.write_text("second\n")
    assert tokens.get_token()[0] == "second"
    file.write_text("")
    assert tokens.get_token()[0] == "second"


def test_a_literal_token_is_a_secret_and_is_never_sent_without_sasl():
    connection = Connection.parse(CLOSED, {"sasl.oauthbearer.token": "t0ken"}, "kafka-python")
    assert b"t0ken" not in pickle.dumps(connection)
    with pytest.raises(KafkaError, match="needs security_protocol"):
        connection.create_consumer()
