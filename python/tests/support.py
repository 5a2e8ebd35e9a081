"""Real processes, a scripted backend, and a proxy that breaks connections. All on loopback."""

import contextlib
import json
import os
import queue
import re
import socket
import subprocess
import tempfile
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

ROOT = Path(__file__).parents[2]
PATIENCE = 60


def until(check):
    deadline = time.monotonic() + PATIENCE
    while not (result := check()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


class Process:
    def __init__(self, *command, ready, **options):
        self._log = Path(tempfile.mkstemp(prefix="rejoin-py-")[1])
        env = {name: value for name, value in os.environ.items() if not name.startswith("REJOIN_") and name != "PORT"}
        with self._log.open("w") as log:
            self.child = subprocess.Popen(command, stdout=log, stderr=log, env=env, **options)
        self.ready = until(lambda: re.search(ready, self.log) or self.child.poll() is not None)
        assert self.ready is not True, self.log

    @property
    def log(self):
        return self._log.read_text()

    def close(self):
        self.child.kill()
        self.child.wait()
        self._log.unlink(missing_ok=True)


@contextlib.contextmanager
def serving(*args):
    """Gives the URL of a `rejoin serve`."""
    binary = os.environ.get("REJOIN_BIN", ROOT / "bin/rejoin")
    with tempfile.TemporaryDirectory() as data:
        own = ["--listen", "127.0.0.1:0", "--nats-listen", "127.0.0.1:0", "--data-dir", data, "--max-store", "1GiB", "--heartbeat", "200ms"]
        with contextlib.closing(Process(binary, "serve", *own, *args, ready=r"msg=ready .*http=(\S+) ")) as rejoin:
            yield f"http://{rejoin.ready[1]}"


class Backend(ThreadingHTTPServer):
    """Each request comes out of `next()`, and is answered with the texts that are `put` to it, up to None."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Call)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.calls = queue.Queue()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def next(self):
        return self.calls.get(timeout=PATIENCE)


class _Call(BaseHTTPRequestHandler):
    def do_POST(self):
        self.body = self.rfile.read(int(self.headers["Content-Length"]))
        self.texts, self.status, self.media = queue.Queue(), 200, "text/event-stream"
        self.server.calls.put(self)
        text = self.texts.get()
        self.send_response(self.status)
        self.send_header("Content-Type", self.media)
        self.end_headers()
        with contextlib.suppress(OSError):
            while text is not None:
                self.wfile.write(text.encode())
                text = self.texts.get()

    def put(self, *texts):
        for text in texts:
            self.texts.put(text)

    def event(self, data, name=None):
        self.put((f"event: {name}\n" if name else "") + f"data: {data if isinstance(data, str) else json.dumps(data)}\n\n")

    def log_message(self, *_):
        pass


class Proxy:
    """`allow()` is asked, for each connection, how many bytes of replies pass. Then it is cut, or with `stalls` goes silent."""

    def __init__(self, url):
        self.allow, self.stalls, self.cuts = lambda: 1 << 40, False, 0
        self._target = ("127.0.0.1", int(url.rpartition(":")[2]))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = []
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        while self._sockets:
            self._shut(self._sockets.pop())

    def close(self):
        self._shut(self._listener)
        self.cut()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, upstream = self._listener.accept()[0], socket.create_connection(self._target)
                self._sockets += [client, upstream]
                threading.Thread(target=self._copy, args=(client, upstream, 1 << 40), daemon=True).start()
                threading.Thread(target=self._copy, args=(upstream, client, self.allow()), daemon=True).start()

    def _copy(self, source, sink, left):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data[:left])
                if (left := left - len(data)) < 0:
                    self.cuts += 1
                    if self.stalls:
                        return
                    break
        self._shut(source)
        self._shut(sink)

    @staticmethod
    def _shut(each):
        with contextlib.suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
