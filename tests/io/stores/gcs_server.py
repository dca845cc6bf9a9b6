"""The part of Google Cloud Storage's JSON API that the store uses, on loopback."""

import collections
import email
import itertools
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

PAGE_SIZE = 50


class GcsServer(ThreadingHTTPServer):
    """Has one bucket, b. `on_list` is called with the prefix before each page of a listing."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.objects, self.generations = {}, {}
        self.sent_bytes = collections.Counter()
        self.on_list = lambda prefix: None
        self.allowed_prefix = ""
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def put_objects(self, objects, _generations=itertools.count(1)):  # noqa: B008
        self.objects |= objects
        self.generations |= {key: str(next(_generations)) for key in objects}

    def get_metadata(self, key):
        size = str(len(self.objects[key]))
        return {"bucket": "b", "name": key, "size": size, "generation": self.generations[key]}


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def send_body(self, status, body=None, **headers):
        if not isinstance(body, bytes):
            body = json.dumps(body or {}).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        self.wfile.write(body)

    def parse_url(self):
        url = urlsplit(self.path)
        bucket, has_objects, key = url.path.partition("/v1/b/")[2].partition("/o")
        return bucket == "b" and bool(has_objects), unquote(key[1:]), dict(parse_qsl(url.query))

    def do_GET(self):
        is_known, key, query = self.parse_url()
        server = self.server
        if not is_known:
            return self.send_body(404)
        if not (key or query.get("prefix", "")).startswith(server.allowed_prefix):
            return self.send_body(403)
        if not key:
            return self.send_listing(query.get("prefix", ""), query.get("pageToken", ""))
        if key not in server.objects:
            return self.send_body(404)
        if query.get("alt") != "media":
            return self.send_body(200, server.get_metadata(key))
        data, generation = server.objects[key], server.generations[key]
        if query.get("ifGenerationMatch", generation) != generation:
            return self.send_body(412)
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        server.sent_bytes[key] += len(part := data[first : last + 1])
        span = f"bytes {first}-{first + len(part) - 1}/{len(data)}"
        self.send_body(206, part, Content_Range=span, X_Goog_Generation=generation)

    def send_listing(self, prefix, after):
        self.server.on_list(prefix)
        keys = sorted(key for key in self.server.objects if key.startswith(prefix) and key > after)
        next_page = {"nextPageToken": keys[PAGE_SIZE - 1]} if keys[PAGE_SIZE:] else {}
        self.send_body(
            200, {"items": list(map(self.server.get_metadata, keys[:PAGE_SIZE])), **next_page}
        )

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if not self.parse_url()[0]:
            return self.send_body(404)
        head = f"Content-Type: {self.headers['Content-Type']}\r\n\r\n".encode()
        metadata, data = email.message_from_bytes(head + body).get_payload()
        key = json.loads(metadata.get_payload())["name"]
        self.server.put_objects({key: data.get_payload(decode=True)})
        self.send_body(200, self.server.get_metadata(key))

    def do_DELETE(self):
        self.send_body(
            404 if self.server.objects.pop(self.parse_url()[1], None) is None else 204, b""
        )
