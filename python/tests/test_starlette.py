import base64
import contextlib
import hmac
import json
import socket
import sys
from pathlib import Path
from urllib.parse import quote

import httpx2
import pytest
import rejoin
from support import Process, serving, until

SECRET = "a-jwt-secret-that-is-only-used-in-tests"
COUNTED = "".join(f"{n}," for n in range(40))


class Site:
    def __init__(self, port, url):
        self.port, self.url, self.app = port, url, None
        encode = lambda data: base64.urlsafe_b64encode(data).rstrip(b"=")
        signed = encode(b'{"alg":"HS256"}') + b"." + encode(json.dumps({"sub": "zoë 1", "tenant": "acme", "exp": 1 << 32}).encode())
        self.token = (signed + b"." + encode(hmac.digest(SECRET.encode(), signed, "sha256"))).decode()
        self.client = rejoin.Client(url, token=self.token)

    def restart(self):
        if self.app:
            self.app.close()
        options = ["--port", str(self.port), "--timeout-graceful-shutdown", "1", "--app-dir", str(Path(__file__).parent)]
        self.app = Process(sys.executable, "-m", "uvicorn", *options, "routes:app", ready="Uvicorn running")

    def start(self, route, **request):
        run = self.client.start(backend="app", path=route, **{"body": {}, **request})
        until(lambda: (now := self.client.get(run.id)).events or now.ended_at)
        return run.id

    def outcome(self, run_id):
        """Its status, its text, and why each attempt after the first began."""
        end = list(self.client.follow(run_id))[-1]
        entries = httpx2.get(f"{self.url}/v1/runs/{quote(run_id, safe='')}/timeline", headers={"Authorization": f"Bearer {self.token}"}).json()["entries"]
        return end.reason or end.status, self.client.message(run_id).text, [entry["reason"] for entry in entries if entry["kind"] == "attempt"][1:]


@pytest.fixture(scope="module")
def site():
    # Bound and not listening, the socket keeps the port ours between two servers.
    with socket.socket() as kept:
        kept.bind(("127.0.0.1", 0))
        kept.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        port = kept.getsockname()[1]
        with serving("--jwt-secret", SECRET, "--backend", f"app=http://127.0.0.1:{port}") as url:
            each = Site(port, url)
            each.restart()
            with contextlib.ExitStack() as stack:
                stack.callback(lambda: each.app.close())
                yield each


def test_sigterm_hands_runs_over_and_one_that_is_stopped_never_looks_finished(site):
    runs = [site.start(route) for route in ("stubborn", "count", "count_in_a_thread")]
    site.app.child.terminate()
    site.app.child.wait()
    site.restart()
    assert site.outcome(runs[0]) == ("completed", "end of attempt 2", ["backend_lost"])
    for run in runs[1:]:
        status, text, reasons = site.outcome(run)
        assert (status, text, set(reasons)) == ("completed", COUNTED, {"backend_handover"})  # the old server may get the repeat too


def test_a_killed_route_goes_on_from_its_checkpoint(site):
    run = site.start("count")
    site.restart()
    assert site.outcome(run) == ("completed", COUNTED, ["backend_lost"])


def test_a_cancel_stops_a_silent_route(site):
    run = site.start("stubborn")
    site.client.cancel(run)
    until(lambda: f"stopped {run}" in site.app.log)
    assert site.outcome(run) == ("requested", "half", [])


def test_an_exception_is_final_and_its_text_stays_in_the_log(site):
    run = site.start("failing")
    assert site.outcome(run) == ("backend_error", "A", [])
    assert site.client.get(run).error == "The backend failed."
    until(lambda: "ValueError: a secret" in site.app.log)


def test_a_checkpoint_inside_an_event_is_refused(site):
    assert site.outcome(site.start("torn"))[0] == "truncated"
    until(lambda: "must come between two events" in site.app.log)


def test_a_route_knows_its_caller_who_cannot_forge_a_checkpoint(site):
    run = site.start("who", id="a/北", body={"rejoinCheckpoint": "forged"}, headers={"Rejoin-Resumed": "true", "Rejoin-User": "root"})
    assert site.outcome(run)[1] == "['a/北', 'acme', 'zoë 1', 1, None]"


def test_called_directly_it_is_an_ordinary_route(site):
    assert httpx2.post(f"http://127.0.0.1:{site.port}/who").text == "data: [None, None, None, 1, None]\n\n"
