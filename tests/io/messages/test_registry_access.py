"""Credentials, TLS, outages and contexts of a schema registry."""

import base64
import json
import logging
import pickle
import ssl

import pytest

from cvm_beam.io.errors import InputError
from cvm_beam.io.fields import Fields
from cvm_beam.io.message_decoder import create_decoder
from cvm_beam.kafka import SchemaRegistry
from tests.closed_port import CLOSED
from tests.io.messages.helpers import (
    create_record_schema,
    decode_rows,
    encode_avro,
)
from tests.private_ca import enable_tls

SCHEMA = create_record_schema("Event", user="string")
PAYLOAD = encode_avro(SCHEMA, {"user": "ann"}, 1)


@pytest.fixture(autouse=True)
def register_schema(registry):
    registry.entries.append({"subject": "s", "version": 1, "id": 1, "schema": json.dumps(SCHEMA)})
    registry.logins = ["Basic " + base64.b64encode(b"me:s3cr/t@").decode(), "Bearer t0ken"]
    registry.url = f"http://me:s3cr%2Ft%40@{registry.address}"


def read_user(schema_registry):
    decoder = create_decoder("avro", Fields(("user",)), schema_registry=schema_registry)
    [(_, user)], _ = decode_rows(decoder, [PAYLOAD])
    return user


@pytest.mark.extended
def test_a_schema_is_fetched_once_and_a_missing_one_once_per_batch(registry):
    decoder = create_decoder("avro", Fields(("user",)), schema_registry=registry.url)
    unknown = b"\0\0\0\0\x09x"
    for _ in range(2):
        rows, causes = decode_rows(decoder, [PAYLOAD, unknown, b"{}", unknown])
        assert rows == [(0, "ann")] and "no schema 9" in causes[3] and "frame" in causes[2]
    assert registry.requests == [f"/schemas/ids/{schema_id}" for schema_id in (1, 9, 9)]


@pytest.mark.extended
def test_tls_with_a_private_ca_and_a_client_certificate(registry, tmp_path):
    enable_tls(registry, tmp_path, ssl.CERT_REQUIRED)
    access = {"url": registry.url.replace("http", "https"), "retry_pauses": ()}
    ca = {"ca_file": str(tmp_path / "ca.pem")}
    identity = {"cert_file": str(tmp_path / "host.pem"), "key_file": str(tmp_path / "host.key")}
    assert read_user(access | ca | identity) == "ann"
    with pytest.raises(InputError, match="certificate verify failed"):
        read_user(access | identity)
    with pytest.raises(InputError, match="cannot be reached"):
        read_user(access | ca)


@pytest.mark.extended
def test_a_short_outage_is_retried_and_a_long_one_is_an_error(registry):
    access = SchemaRegistry(registry.url, retry_pauses=[0, 0])
    registry.failures = [503] * 5
    with pytest.raises(InputError, match="HTTP 503"):
        read_user(access)
    assert read_user(access) == "ann"


def test_errors_and_logs_have_no_password(registry, caplog):
    caplog.set_level(logging.DEBUG)
    for url, expected in [
        (f"http://me:s3cr3t@{registry.address}", "check the credentials"),
        (f"{registry.url}/wrong/path", "HTTP 404"),
        (f"http://me:s3cr3t@{CLOSED}", "cannot be reached"),
        ("env:UNSET_REGISTRY_URL", "the variable is not set"),
    ]:
        with pytest.raises(InputError, match=expected) as caught:
            read_user(access := SchemaRegistry(url, retry_pauses=()))
        assert "s3cr" not in f"{caught.value} {access!r}"
    assert "/schemas/ids/1" in caplog.text
    assert "s3cr" not in caplog.text and "Basic " not in caplog.text


def test_schema_id_is_resolved_per_context(registry):
    click = create_record_schema("Click", page="string", user="string")
    reference = {"name": "Click", "subject": "a/click", "version": 1}
    registry.entries += [
        {"version": 1, "id": schema_id, "subject": subject, "schema": json.dumps(schema)} | more
        for schema_id, subject, schema, more in [
            (2, "a/click", SCHEMA | {"name": "Click"}, {}),
            (1, ":.linked:clicks-value", ["Click"], {"references": [reference]}),
            (2, ":.linked:a/click", click, {}),
        ]
    ]
    decoder = create_decoder("avro", Fields(("user",)), schema_registry=registry.url)
    payload = encode_avro([click], {"user": "bob", "page": "/"}, 1)
    assert decode_rows(decoder, [PAYLOAD], topic="logins") == ([(0, "ann")], {})
    assert decode_rows(decoder, [payload], topic="clicks") == ([(0, "bob")], {})


def test_headers_and_a_token_that_is_renewed(registry, tmp_path, monkeypatch, caplog):
    (file := tmp_path / "token").write_text("expired\n")
    monkeypatch.setenv("POOL", "pool-7")
    headers = {"target-sr-cluster": "lsrc-1", "Confluent-Identity-Pool-Id": "env:POOL"}
    access = SchemaRegistry(f"http://{registry.address}", token=f"file:{file}", headers=headers)
    with pytest.raises(InputError, match="HTTP 401"):
        read_user(access)
    file.write_text("t0ken\n")
    assert read_user(access) == "ann"
    assert [registry.headers[name] for name in headers] == ["lsrc-1", "pool-7"]
    file.unlink()
    assert read_user(access) == "ann" and "token was not renewed" in caplog.text
    pickled = pickle.dumps(access)
    assert b"t0ken" not in pickled
    with pytest.raises(InputError, match=r"needs a token.*cannot read file:"):
        read_user(pickle.loads(pickled))
    assert read_user(SchemaRegistry(f"http://{registry.address}", token=lambda: "t0ken")) == "ann"


def test_a_referenced_url_or_password_is_read_for_each_request(registry, monkeypatch):
    by_url = SchemaRegistry("env:REGISTRY")
    by_password = SchemaRegistry(f"http://{registry.address}", auth=("me", "env:PASSWORD"))
    monkeypatch.setenv("REGISTRY", registry.url)
    monkeypatch.setenv("PASSWORD", "s3cr/t@")
    assert read_user(by_url) == read_user(by_password) == "ann"
    assert b"s3cr" not in pickle.dumps([by_url, by_password])


def test_a_header_cannot_hold_a_second_line():
    with pytest.raises(ValueError, match="'X-Key' must be one line") as caught:
        SchemaRegistry(f"http://{CLOSED}", headers={"X-Key": "s3cr3t\r\nHost: other"})
    assert "s3cr3t" not in str(caught.value)
