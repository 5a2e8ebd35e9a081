"""A Pydantic AI agent for useChat, with a checkpoint before each turn. Set MODEL to use a real one."""

import asyncio
import os
from collections.abc import AsyncIterator
from typing import Annotated

import scripted
from fastapi import Depends, FastAPI, Request, Response
from pydantic_ai import Agent, AgentStreamEvent, ModelMessagesTypeAdapter, RunContext
from pydantic_ai.ui.vercel_ai import VercelAIAdapter
from rejoin.starlette import Durable

app = FastAPI()
agent = Agent(os.environ.get("MODEL") or scripted.model, deps_type=Durable)


@agent.tool
async def temperature(context: RunContext[Durable], place: str) -> int:
    """The temperature of a place, in degrees Celsius."""
    print(f"tool: run {context.deps.id!r} looks up {place!r}", flush=True)
    await asyncio.sleep(0.2)
    return sum(place.encode()) % 30


@app.post("/chat")
async def chat(request: Request, run: Annotated[Durable, Depends(Durable.of)]) -> Response:
    ui = VercelAIAdapter(agent, VercelAIAdapter.build_run_input(await request.body()), sdk_version=7)
    history = ModelMessagesTypeAdapter.validate_python(run.restored) if run.restored else ui.sanitize_messages(ui.messages)

    async def turns() -> AsyncIterator[AgentStreamEvent]:
        async with agent.iter(message_history=history, deps=run) as nodes:
            async for node in nodes:
                if Agent.is_model_request_node(node):
                    # The request has the results of the last turn's tools, so those never run again.
                    await run.checkpoint(ModelMessagesTypeAdapter.dump_python([*nodes.all_messages(), node.request], mode="json"))
                if Agent.is_model_request_node(node) or Agent.is_call_tools_node(node):
                    async with node.stream(nodes.ctx) as events:
                        async for event in events:
                            yield event

    return run.stream(ui.encode_stream(ui.transform_stream(turns())), headers={"X-Vercel-AI-UI-Message-Stream": "v1"})
