"""A loopback server that fails the first request of each kind: of a folder, or in front of another server.

It runs as a subprocess, since GDAL would wait in vain for a thread of this one.
"""

import http.client
import json
import math
import re
import ssl
import subprocess
import sys
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

SIGNATURE = "sig=signature-that-must-not-leak"


@contextmanager
def serving(log, **options):
    """The URL of a server, which notes the status of each answer in ``log``. See `Handler` for the options."""
    command = [sys.executable, "-I", __file__, json.dumps(options, default=str)]
    with log.open("w") as file, subprocess.Popen(command, stdout=subprocess.PIPE, stderr=file, text=True) as server:
        try:
            yield f"{'https' if 'certificate' in options else 'http'}://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


class Handler(BaseHTTPRequestHandler):
    """Serves `folder`, only to a URL with the signature if `signed`; or passes requests to `upstream`."""

    def do_GET(self):
        url, options = urlsplit(self.path), self.server.options
        kind = self.command, url.path, self.headers.get("Range", "bytes=0-").startswith("bytes=0-")
        if url.path == "/fail":  # answer the next COUNT requests with STATUS, or truncate their bodies for 0
            self.server.failure_status, self.server.failure_count = map(int, url.query.split(","))
            self.answer(204)
        elif self.server.failure_count and self.server.failure_status:
            self.server.failure_count -= 1
            self.answer(self.server.failure_status, options.get("failure_body", "").encode())
        elif options.get("flaky") and kind not in self.server.seen:
            self.server.seen.add(kind)
            self.answer(503)
        elif time.monotonic() < self.server.busy_until:
            self.answer(429, headers={"Retry-After": math.ceil(self.server.busy_until - time.monotonic())})
        elif url.path == "/busy":
            self.server.busy_until = time.monotonic() + float(url.query)
            self.answer(200)
        elif url.path == "/sign":
            signed = f"{unquote(url.query.removeprefix('href='))}?{SIGNATURE}&sr=c&se={options['expiry']}"
            self.answer(201, json.dumps({"href": signed}).encode())
        elif "upstream" in options:
            upstream = http.client.HTTPConnection(urlsplit(options["upstream"]).netloc)
            upstream.request(self.command, self.path, headers=dict(self.headers))
            reply = upstream.getresponse()
            self.answer(reply.status, reply.read(), dict(reply.getheaders()))
        elif options.get("signed") and not url.query.startswith(SIGNATURE):
            self.answer(403)
        elif "file_parameter" in options and url.path == options["endpoint"]:
            self.send_file(Path(options["folder"], dict(parse_qsl(url.query))[options["file_parameter"]]))
        else:
            self.send_file(Path(options["folder"], unquote(url.path).lstrip("/")))

    do_HEAD = do_GET

    def send_file(self, file):
        if not file.is_file():
            return self.answer(404)
        content, headers = file.read_bytes(), {"ETag": f'"{file.stat().st_mtime_ns}"', "Accept-Ranges": "bytes"}
        if not (asked := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))):
            return self.answer(200, content, headers)
        first, last = int(asked[1]), min(int(asked[2] or len(content)), len(content) - 1)
        headers["Content-Range"] = f"bytes {first}-{last}/{len(content)}"
        return self.answer(206 if first <= last else 416, content[first : last + 1], headers)

    def answer(self, status, content=b"", headers=None):
        print(status, file=sys.stderr, flush=True)
        if "count" in self.server.options and self.command == "GET":
            with open(self.server.options["count"], "a") as sizes:
                print(len(content), file=sizes)
        self.send_response_only(status)
        for name, value in ({"Content-Length": len(content)} | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            if content and self.server.failure_count and not self.server.failure_status:
                self.server.failure_count -= 1
                content = content[: len(content) // 2]
            self.wfile.write(content)


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.options, server.seen, server.busy_until = json.loads(sys.argv[1]), set(), 0
    server.failure_status = server.failure_count = 0
    if "certificate" in server.options:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(server.options["certificate"])
        server.socket = context.wrap_socket(server.socket, server_side=True)
    print(server.server_port, flush=True)
    server.serve_forever()
