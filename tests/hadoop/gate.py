"""Stands between Hadoop's client and the S3 server: counts requests, and lets a test act before a change, or cut in."""

import contextlib
import http.client
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

from servers import HOST


class Gate(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, port, s3_port):
        super().__init__((HOST, port), _Passing)
        self.s3_port, self.requests, self.is_shut = s3_port, [], False
        self.before_change, self.one_change = None, threading.Lock()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *_):
        """Tests kill clients in the middle of a request."""

    @contextlib.contextmanager
    def watching(self, before_change):
        """The function gets each request that would change the store, and no other change passes meanwhile."""
        self.before_change, errors = None, []

        def call(request):
            try:
                before_change(request)
            except Exception as error:  # it is in a thread of the server
                errors.append(error)

        self.before_change = call
        try:
            yield
        finally:
            self.before_change, self.is_shut = None, False
        if errors:
            raise errors[0]


class _Passing(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *_):
        pass

    def _pass_on(self):
        gate, request = self.server, f"{self.command} {unquote(self.path)}"
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        gate.requests.append(request)
        act = gate.before_change if self.command not in ("GET", "HEAD") and ".lease/" not in request else None
        with gate.one_change if act else contextlib.nullcontext():
            if act and not gate.is_shut:
                act(request)
            if gate.is_shut:
                self.close_connection = True
                return
            with contextlib.closing(http.client.HTTPConnection(HOST, gate.s3_port, timeout=300)) as server:
                server.request(self.command, self.path, body, dict(self.headers))
                answer = server.getresponse()
                content = answer.read()
        self.send_response_only(answer.status)
        headers = {name: value for name, value in answer.getheaders() if name != "Transfer-Encoding"}
        for name, value in ({"Content-Length": len(content)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _pass_on
