"""A real HTTP endpoint on loopback, for Apprise's json:// to post to."""

import http.server
import json
import threading

TOKEN = "s3cretT0ken"


class Hook(http.server.ThreadingHTTPServer):
    """It answers with `status`, once `awake` is set."""

    def __init__(self):
        self.taken, self.tries, self.status = [], 0, 200
        self.header = b""
        """A raw line for each answer's headers."""
        self.awake = threading.Event()
        self.awake.set()
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"json://127.0.0.1:{self.server_port}/{TOKEN}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.awake.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that gave up is expected."""

    @property
    def titles(self):
        return [message["title"] for message in self.taken]


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        hook, body = self.server, self.rfile.read(int(self.headers["Content-Length"]))
        hook.tries += 1
        status = hook.status
        hook.awake.wait()
        if status == 200:
            hook.taken.append(json.loads(body))
        self.send_response(status)
        self.flush_headers()
        self.wfile.write(hook.header + b"\r\n")

    def log_message(self, *_):
        pass
