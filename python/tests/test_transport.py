import asyncio
import json
import random
from concurrent.futures import ThreadPoolExecutor

import anthropic
import openai
import pytest
import rejoin
from support import until

ASK = {"model": "m", "messages": [{"role": "user", "content": "Hi"}]}
WORDS = [f"北{n} " for n in range(40)]
COMPLETION = json.dumps({"object": "chat.completion", "choices": [{"index": 0, "message": {"role": "assistant", "content": "".join(WORDS) * 9}}]})


def answer_openai(call):
    for word in WORDS:
        call.event({"object": "chat.completion.chunk", "choices": [{"index": 0, "delta": {"content": word}}]})
    call.put("data: [DONE]\n\n", None)


def answer_anthropic(call):
    def send(kind, **fields):
        call.event({"type": kind, **fields}, kind)

    send("message_start", message={"role": "assistant", "content": [], "usage": {"input_tokens": 1, "output_tokens": 0}})
    send("content_block_start", index=0, content_block={"type": "text", "text": ""})
    for word in WORDS:
        send("content_block_delta", index=0, delta={"type": "text_delta", "text": word})
    send("message_stop")
    call.put(None)


def sdk(library, url, kind="", retry_for=15, **options):
    transport = getattr(rejoin, f"{kind}ResumableTransport")(url, retry_for=retry_for)
    http = getattr(library, f"Default{kind}HttpxClient")(transport=transport)
    name = kind + {openai: "OpenAI", anthropic: "Anthropic"}[library]
    return getattr(library, name)(base_url=f"{url}/proxy/ai", api_key="k", http_client=http, **{"max_retries": 0, **options})


def ask_openai(url):
    return "".join(chunk.choices[0].delta.content for chunk in sdk(openai, url).chat.completions.create(**ASK, stream=True))


def ask_anthropic(url):
    with sdk(anthropic, url).messages.stream(**ASK, max_tokens=9) as stream:
        return stream.get_final_text()


async def await_openai(url):
    async with sdk(openai, url, "Async") as client:
        return "".join([chunk.choices[0].delta.content async for chunk in await client.chat.completions.create(**ASK, stream=True)])


async def await_anthropic(url):
    async with sdk(anthropic, url, "Async") as client, client.messages.stream(**ASK, max_tokens=9) as stream:
        return await stream.get_final_text()


@pytest.fixture
def background():
    with ThreadPoolExecutor() as pool:
        yield pool.submit


@pytest.mark.parametrize(
    ("ask", "answer"), [(ask_openai, answer_openai), (ask_anthropic, answer_anthropic), (await_openai, answer_openai), (await_anthropic, answer_anthropic)]
)
def test_an_sdk_sees_no_dropped_connection(ask, answer, proxy, backend, background):
    chance = random.Random(3)
    proxy.allow = lambda: chance.randrange(900, 1800) if proxy.cuts else 0
    text = background(lambda: asyncio.run(ask(proxy.url)) if asyncio.iscoroutinefunction(ask) else ask(proxy.url))
    answer(backend.next())
    assert text.result() == "".join(WORDS)
    assert proxy.cuts > 3
    assert backend.calls.empty()


def test_a_reply_that_does_not_stream_is_resumed_too(proxy, backend, background):
    proxy.allow = lambda: 1000 + 2000 * proxy.cuts
    reply = background(lambda: sdk(openai, proxy.url).chat.completions.create(**ASK))
    call = backend.next()
    call.media = "application/json"
    call.put(COMPLETION, None)
    assert reply.result().choices[0].message.content == "".join(WORDS) * 9
    assert proxy.cuts > 0


def test_the_sdks_own_retries_join_a_run_in_doubt_and_repeat_a_refusal(proxy, backend, background):
    proxy.allow = lambda: 0 if proxy.cuts < 2 else 1 << 40
    stream = background(lambda: list(sdk(openai, proxy.url, retry_for=0, max_retries=2).chat.completions.create(**ASK, stream=True)))
    call = backend.next()
    until(lambda: proxy.cuts >= 2)
    answer_openai(call)
    assert (len(stream.result()), backend.calls.qsize()) == (len(WORDS), 0)

    stream = background(lambda: list(sdk(openai, proxy.url, max_retries=1).chat.completions.create(**ASK, stream=True)))
    refused = backend.next()
    refused.status = 429
    refused.put(None)
    answer_openai(backend.next())
    assert len(stream.result()) == len(WORDS)


def test_an_sdk_still_raises_its_own_errors(url, proxy, backend, background):
    cut_short = background(ask_openai, url)
    backend.next().put('data: {"object":"chat.completion.chunk","choices":[{"delta":{"content":"a"}}]}\n\n', None)
    with pytest.raises(openai.APIError, match="cut off"):
        cut_short.result()
    with pytest.raises(openai.APITimeoutError):
        sdk(openai, url, timeout=0.3).chat.completions.create(**ASK)
    backend.next().put(None)
    proxy.allow = lambda: 0
    with pytest.raises(openai.APIConnectionError):
        sdk(openai, proxy.url, retry_for=0).models.list()


def test_another_address_gets_no_token(url, backend, background):
    http = openai.DefaultHttpxClient(transport=rejoin.ResumableTransport(url, token="ours"))
    reply = background(lambda: http.post(backend.url, content="{}"))
    call = backend.next()
    call.put("direct", None)
    assert reply.result().text == "direct"
    assert "ours" not in str(call.headers) and "Rejoin-Run-Id" not in call.headers
