"""The TypeScript client is held to the same vectors, in client/test/vectors.test.mjs."""

import asyncio
import itertools
import json

import httpx2
import pytest
import rejoin
from support import ROOT

URL = "http://127.0.0.1"
VECTORS = json.loads((ROOT / "e2e/vectors.json").read_text(encoding="utf-8"))


class Body(httpx2.SyncByteStream, httpx2.AsyncByteStream):
    def __init__(self, reply, size):
        self.reply, self.size = reply, size

    def __iter__(self):
        data = self.reply["body"].encode()
        yield from (data[at : at + self.size] for at in range(0, len(data), self.size))
        if self.reply.get("cut"):
            raise httpx2.ReadError("cut")

    async def __aiter__(self):
        for chunk in self:
            yield chunk


def show(update):
    match update:
        case rejoin.Event():
            fields = ["event", update.id, update.name, update.data]
        case rejoin.Rewind():
            fields = ["rewind", update.id, update.to, *(event.id for event in update.voided)]
        case rejoin.Reconnecting():
            fields = ["reconnecting", update.error.code]
        case rejoin.Run():
            fields = ["run", update.id]
        case rejoin.End():
            fields = ["end", update.status, update.reason, update.error]
        case rejoin.Live():
            fields = ["live"]
    return " ".join(field for field in fields if field is not None)


def follower_of(client, call):
    return client.follow_thread(call["thread"]) if "thread" in call else client.follow(call["follow"], after=call.get("after"))


def blocking(call, got, mock, token):
    options = {"token": token, "http_client": httpx2.Client(transport=mock)}
    if "post" in call:
        return httpx2.Client(transport=rejoin.ResumableTransport(URL, **options)).post(URL + call["post"], content="{}", headers=call.get("headers"))
    follower = follower_of(rejoin.Client(URL, **options), call)
    got.extend(map(show, follower))
    return follower


async def awaiting(call, got, mock, token):
    options = {"token": token, "http_client": httpx2.AsyncClient(transport=mock)}
    if "post" in call:
        client = httpx2.AsyncClient(transport=rejoin.AsyncResumableTransport(URL, **options))
        return await client.post(URL + call["post"], content="{}", headers=call.get("headers"))
    follower = follower_of(rejoin.AsyncClient(URL, **options), call)
    async for update in follower:
        got.append(show(update))
    return follower


@pytest.mark.parametrize("size", [1, 7, 4096])
@pytest.mark.parametrize("play", [blocking, lambda *args: asyncio.run(awaiting(*args))], ids=["blocking", "async"])
@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector["name"])
def test_vector(vector, play, size, monkeypatch):
    monkeypatch.setattr("random.uniform", lambda *_: 0)
    replies, tokens, got, asked = iter(vector["replies"]), itertools.count(1), [], []

    def respond(request):
        reply = next(replies, {"status": 418, "headers": {}, "body": ""})
        asked.append((f"{request.method} {request.url.path}", {name: request.headers.get(name) for name in reply.get("sent", {})}))
        return httpx2.Response(reply["status"], headers=reply["headers"], stream=Body(reply, size))

    try:
        result = play(vector["call"], got, httpx2.MockTransport(respond), lambda: f"token-{next(tokens)}")
        if isinstance(result, httpx2.Response):
            got.append(f"{result.status_code} {result.text}")
        else:
            got.append(" ".join(["kept", *(event.id for event in result.events)]))
    except rejoin.RejoinError as error:
        got.append(f"error {error.code} {error.status}")
    assert got == vector["result"]
    assert asked == [(reply["request"], reply.get("sent", {})) for reply in vector["replies"]]
