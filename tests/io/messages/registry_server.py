"""A fake schema registry, for faults and for what only Confluent's has: GUIDs, contexts, rules.

test_real_registry.py runs a real one.
"""

import json
import threading
import urllib.parse
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        subject = urllib.parse.unquote(self.path.partition("?")[0].split("/")[2])
        entry = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        entries = self.server.entries
        versions = [each for each in entries if each["subject"] == subject]
        equal = [each for each in versions if each["schema"] == entry["schema"]]
        if not equal:
            entry |= {"subject": subject, "version": len(versions) + 1, "id": len(entries) + 1}
            entries.append(entry | {"guid": str(uuid.UUID(int=entry["id"]))})
        self._respond((equal or entries)[-1])

    def do_GET(self):
        server = self.server
        server.requests.append(self.path)
        server.headers = self.headers
        path, _, query = self.path.partition("?")
        parts = list(map(urllib.parse.unquote, path.split("/")[1:]))
        query = dict(urllib.parse.parse_qsl(query))
        if server.failures:
            return self._respond({}, server.failures.pop())
        if server.logins and self.headers["Authorization"] not in server.logins:
            return self._respond({"error_code": 401}, 401)
        if parts[0] not in ("schemas", "subjects"):
            return self._respond({"error_code": 404}, 404)
        # The subject in the query selects a context.
        context = [e for e in server.entries if e["subject"].endswith(f":{query.get('subject')}")]
        for entry in context + server.entries:
            subject = entry["subject"]
            routes = [["schemas", "ids", str(entry["id"])], ["schemas", "guids", entry.get("guid")]]
            if subject not in server.soft_deleted or query.get("deleted") == "true":
                routes.append(["subjects", subject, "versions", str(entry["version"])])
            if parts == [*routes[0], "subjects"]:
                return self._respond([subject])
            if parts == ["subjects", subject, "versions"]:
                return self._respond(
                    [e["version"] for e in server.entries if e["subject"] == subject]
                )
            if parts in routes and entry.get("schemaType") == "PROTOBUF":
                return self._respond(*self._format_protobuf(entry, "format" in query))
            if parts in routes:
                return self._respond(entry)
        self._respond({"error_code": 40403 if parts[0] == "schemas" else 40401, "message": ""}, 404)

    def _format_protobuf(self, entry, is_serialized):
        if self.server.product == "apicurio":
            return ({"error_code": 500}, 500) if is_serialized else (entry, 200)
        if self.server.product == "confluent" and is_serialized:
            return entry, 200
        return entry | {"schema": 'syntax = "proto3";'}, 200

    def _respond(self, body, status=200):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.entries, server.soft_deleted, server.product = [], set(), "confluent"
        server.requests, server.failures, server.logins = [], [], []
        server.address = f"127.0.0.1:{server.server_port}"
        server.url = f"http://{server.address}"
        server.client = SchemaRegistryClient({"url": server.url})
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()
