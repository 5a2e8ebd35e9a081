"""A model that needs no provider: it looks up each place that the question names, one a turn, and then sums up."""

import asyncio
import json
from collections.abc import AsyncIterator

from pydantic_ai.messages import ModelMessage, ToolReturnPart, UserPromptPart
from pydantic_ai.models.function import AgentInfo, DeltaToolCall, DeltaToolCalls, FunctionModel


async def reply(messages: list[ModelMessage], _: AgentInfo) -> AsyncIterator[str | DeltaToolCalls]:
    parts = [part for message in messages for part in message.parts]
    places = next(str(part.content) for part in parts if isinstance(part, UserPromptPart)).split()
    degrees = [part.content for part in parts if isinstance(part, ToolReturnPart)]
    if len(degrees) < len(places):
        words = f"Let me look at {places[len(degrees)]}."
    else:
        words = ", ".join(f"{place} has {value}°" for place, value in zip(places, degrees, strict=True)) + "."
    for word in words.split():
        await asyncio.sleep(0.08)
        yield word + " "
    if len(degrees) < len(places):
        yield {0: DeltaToolCall("temperature", json.dumps({"place": places[len(degrees)]}))}


model = FunctionModel(stream_function=reply)
