import asyncio
import itertools
import json
import random
import re
import subprocess
import sys

import pytest
import rejoin
from support import ROOT, serving, until


def texts(events):
    return [event.data for event in events]


def test_a_follower_gets_each_event_once_however_it_is_cut(client, proxy):
    chance = random.Random(1)
    proxy.allow = lambda: chance.randrange(500, 1500)
    run = client.start(backend="demo", body={"tokens": 150, "delay_ms": 1})
    with rejoin.Client(proxy.url) as cut_off:
        follower = cut_off.follow(run.id)
        assert list(follower)[-1] == rejoin.End(status="completed", reason=None, error=None)
    assert proxy.cuts > 3
    assert len(follower.events) == 150
    assert "".join(json.loads(data)["text"] for data in texts(follower.events)) == client.message(run.id).text


def test_a_silent_connection_is_replaced_after_a_few_heartbeats(client, proxy):
    allowances = iter([600])
    proxy.allow, proxy.stalls = lambda: next(allowances, 1 << 40), True
    run = client.start(backend="demo", body={"tokens": 40, "delay_ms": 0})
    with rejoin.Client(proxy.url) as stalled:
        errors = [update.error for update in stalled.follow(run.id) if isinstance(update, rejoin.Reconnecting)]
    assert "ReadTimeout" in str(errors[0])
    assert errors[0].__cause__.request.extensions["timeout"]["read"] == 1.5


def test_a_rewind_a_message_and_a_cancel(url, backend):
    async def main():
        async with rejoin.AsyncClient(url) as client:
            run = await client.start(id="a/b 北?", thread="t/1", backend="ai", body={}, metadata={"n": 1})
            assert (run.metadata, run.created_at.tzinfo is not None) == ({"n": 1}, True)
            first = backend.next()
            first.put("data: A\n\nevent: rejoin.checkpoint\ndata: 1\n\ndata: B\n\ndata: {", None)
            backend.next().event("C")
            follower, voided = client.follow(run.id), []
            async for update in follower:
                voided += update.voided if isinstance(update, rejoin.Rewind) else []
                if isinstance(update, rejoin.Event) and update.data == "C":
                    break
            assert (texts(follower.events), texts(voided)) == (["A", "C"], ["B"])
            message = await client.message(run.id)
            assert (message.text, message.last_event_id, message.tool_calls, message.usage) == ("AC", follower.cursor, [], None)
            assert await client.cancel(run.id) == "cancelled"
            assert [update async for update in follower] == [rejoin.End(status="cancelled", reason="requested", error=None)]
            assert (await client.latest_run("t/1")).attempt == 2
            assert await client.latest_run("none") is None

    asyncio.run(main())


def test_a_thread_gives_its_runs_in_turn(client):
    ids = [client.start(thread="turns", on_conflict="replace").id for _ in range(2)]
    updates = list(itertools.islice(client.follow_thread("turns"), 3))
    assert [updates[0].id, updates[1].reason, updates[2].id] == [ids[0], "replaced", ids[1]]


def test_a_start_whose_reply_is_lost_makes_one_run(client, proxy, backend):
    allowances = iter([0, 0])
    proxy.allow = lambda: next(allowances, 1 << 40)
    with rejoin.Client(proxy.url) as cut_off:
        run = cut_off.start(backend="ai", body={})
    backend.next().put("data: A\n\n", None)
    assert list(client.follow(run.id))[-1].status == "completed"
    assert (proxy.cuts, backend.calls.qsize()) == (2, 0)


def test_keys_and_read_tokens():
    with serving("--api-key", "a-key-that-is-long-enough") as url, rejoin.Client(url, token="a-key-that-is-long-enough") as client:
        run = client.start()
        assert rejoin.Client(url, token=run.read_token).message(run.id).status == "running"
        with pytest.raises(rejoin.RejoinError) as refusal:
            rejoin.Client(url).get(run.id)
        assert (refusal.value.code, refusal.value.status) == ("unauthorized", 401)


def test_bad_input_names_its_cause(client, url, proxy):
    proxy.allow = lambda: 0
    for call, cause in [
        (lambda: rejoin.Client("localhost:8788"), "url must be"),
        (lambda: rejoin.Client("http://me:secret@127.0.0.1"), "no password"),
        (lambda: rejoin.Client(url, retry_for=float("nan")), "retry_for"),
        (lambda: rejoin.Client(url, token="two\nlines").get("r"), "token must be"),
        (lambda: rejoin.Client(proxy.url, retry_for=0).get("r"), "cannot reach"),
        (lambda: client.get(".."), "cannot be used as an id"),
        (lambda: client.get("\ud800"), "cannot be used as an id"),
        (lambda: client.follow("r", after=7), "after must be"),
        (lambda: client.get("absent"), "no run"),
        (lambda: client.start(backend="absent"), "no backend"),
        (lambda: client.start(backnd="ai"), "backnd"),
    ]:
        with pytest.raises(rejoin.RejoinError, match=cause):
            call()


def test_a_writer_stores_each_event_once_though_replies_are_lost(client, proxy):
    chance = random.Random(2)
    proxy.allow = lambda: chance.choice([0, 700, 1500])
    run, sent = client.start(), ["", "two\nlines", " space", ": colon", "北", *map(str, range(15))]
    with rejoin.Client(proxy.url, retry_for=60) as cut_off, cut_off.writer(run.id) as writer:
        for data in sent:
            writer.send(data)
        writer.send({"a": 1}, [2], name="ping")
    follower = client.follow(run.id)
    assert list(follower)[-1].status == "completed"
    assert texts(follower.events) == [*sent, '{"a":1}', "[2]"]
    assert proxy.cuts > 3


def test_a_writer_keeps_what_is_in_doubt(client, proxy):
    run = client.start()
    with rejoin.Client(proxy.url, retry_for=0) as cut_off, cut_off.writer(run.id) as writer:
        proxy.allow = lambda: 0
        proxy.cut()
        for data, code in [("in doubt", "network"), ("dropped", "not_sent")]:
            with pytest.raises(rejoin.RejoinError) as error:
                writer.send(data)
            assert error.value.code == code
        proxy.allow = lambda: 1 << 40
        writer.send("next")
        with pytest.raises(rejoin.RejoinError, match="rejoin."):
            writer.send("forged", name="rejoin.end")
    assert client.message(run.id).text == "in doubtnext"


def test_a_writer_learns_of_a_cancel(client):
    for act in (lambda writer: writer.send("late"), lambda writer: writer.check(), lambda _: None):
        run = client.start()
        with pytest.raises(rejoin.RunCancelled), client.writer(run.id) as writer:
            writer.send("A")
            client.cancel(run.id)
            act(writer)
        assert client.message(run.id).text == "A"


def test_a_writer_that_stops_half_way_fails_its_run(client, url):
    raised, cancelled = client.start(), client.start()
    with pytest.raises(KeyError), client.writer(raised.id):
        raise KeyError("a secret")

    async def main():
        async with rejoin.AsyncClient(url) as each, each.writer(cancelled.id) as writer:
            await asyncio.gather(*(writer.send(n) for n in range(5)))
            asyncio.current_task().cancel()
            await asyncio.sleep(60)

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(main())
    assert client.get(raised.id).error == "the writer stopped with KeyError"
    assert (client.get(cancelled.id).status, client.message(cancelled.id).text) == ("failed", "01234")


def recipe(heading):
    return re.search(f"^## {heading}\n.*?```python\n(.*?)```", (ROOT / "docs/python.md").read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)[1]


@pytest.mark.parametrize(("heading", "prints"), [("The client", "completed"), ("Pushing events", "Hello, world")])
def test_the_manuals_recipes_run(heading, prints, url):
    code = recipe(heading).replace("http://127.0.0.1:8788", url)
    assert prints in subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout


def test_the_manuals_webhook_takes_only_what_rejoin_signed(backend, monkeypatch):
    from starlette.testclient import TestClient

    secret, saved = "whsec_" + "QUJD" * 8, []
    monkeypatch.setenv("REJOIN_WEBHOOK_SECRET", secret)
    names = {"save": lambda *args: saved.append(args)}
    exec(recipe("Checking a webhook"), names)  # noqa: S102
    with serving("--webhook", backend.url, "--webhook-secret", secret) as url, rejoin.Client(url) as client:
        with client.writer(client.start(id="told").id) as writer:
            writer.send("Hello")
        post = backend.next()
        post.put(None)
        until(lambda: post.wfile.closed)
    send = TestClient(names["app"]).post
    assert send("/rejoin", content=post.body.replace(b"Hello", b"Other"), headers=dict(post.headers)).status_code == 400
    assert send("/rejoin", content=post.body, headers=dict(post.headers)).is_success
    assert saved == [("told", "Hello")]
