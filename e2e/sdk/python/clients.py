"""Makes calls with the Python SDKs for differential.test.mjs.

Each line of input is {id, client, url, ...options}. Each line of output is that id
with the text and the events that the SDK gave, and the error that it raised.
"""

import json
import sys
import threading

import anthropic
import ollama
import openai
from google import genai

ASK = {"model": "m", "messages": [{"role": "user", "content": "Hi"}]}


def dump(event):
    return event.model_dump(mode="json", exclude={"sdk_http_response"}, warnings=False)


def openai_client(url, max_retries=0, **options):
    return openai.OpenAI(base_url=url, api_key="k", max_retries=max_retries, **options)


def anthropic_client(url, max_retries=0, **options):
    return anthropic.Anthropic(base_url=url, api_key="k", max_retries=max_retries, **options)


def openai_chat(url, **options):
    for chunk in openai_client(url, **options).chat.completions.create(**ASK, stream=True):
        yield chunk.choices[0].delta.content, chunk


def openai_plain(url, **options):
    reply = openai_client(url, **options).chat.completions.create(**ASK)
    yield reply.choices[0].message.content, reply


def openai_responses(url):
    for event in openai_client(url).responses.create(model="m", input="Hi", stream=True):
        yield getattr(event, "delta", ""), event


def anthropic_stream(url, **options):
    for event in anthropic_client(url, **options).messages.create(**ASK, max_tokens=9, stream=True):
        yield event.delta.text if event.type == "content_block_delta" else "", event


def gemini(url):
    client = genai.Client(api_key="k", http_options={"base_url": url})
    for chunk in client.models.generate_content_stream(model="m", contents="Hi"):
        yield chunk.text, chunk


def ollama_chat(url):
    for part in ollama.Client(host=url).chat(**ASK, stream=True):
        yield part.message.content, part


CLIENTS = {f.__name__: f for f in (openai_chat, openai_plain, openai_responses, anthropic_stream, gemini, ollama_chat)}
output = threading.Lock()


def call(id, client, **options):
    result = {"text": "", "events": []}
    try:
        for text, event in CLIENTS[client](**options):
            result["text"] += text or ""
            result["events"].append(dump(event))
    except Exception as error:  # noqa: BLE001 - whatever an SDK raises is its result
        result["error"] = {"name": type(error).__name__, "message": str(error)}
    with output:
        print(json.dumps({"id": id, "result": result}), flush=True)


for line in sys.stdin:
    threading.Thread(target=call, kwargs=json.loads(line), daemon=True).start()
