openapi: 3.0.3
info:
  title: rejoin
  version: "1"
  description: >-
    Durable, resumable streams for AI answers. Run and thread ids are UTF-8 text of up to 256 bytes with no
    control characters; percent-encode them in paths and headers. JSON routes read JSON whatever the
    Content-Type says. With authentication off, no credential is needed.
  license: {name: Apache-2.0}
tags:
  - {name: runs}
  - {name: threads}
  - {name: drop-in, description: Routes that existing AI clients already call.}
  - {name: operations}
security:
  - bearer: []
  - rejoinKey: []

paths:
  /v1/runs:
    post:
      tags: [runs]
      operationId: startRun
      summary: Start a run
      description: "With `Accept: text/event-stream` the reply is the run's event view."
      parameters:
        - $ref: "#/components/parameters/IdempotencyKey"
        - $ref: "#/components/parameters/CancelUnread"
        - $ref: "#/components/parameters/LastEventID"
        - $ref: "#/components/parameters/lastEventId"
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Start"}
      responses:
        "200": {$ref: "#/components/responses/RepeatedOrStreamed"}
        "201": {$ref: "#/components/responses/Started"}
        "204": {$ref: "#/components/responses/NothingLeft"}
        default: {$ref: "#/components/responses/Error"}
    get:
      tags: [runs]
      operationId: listRuns
      summary: List runs, newest first
      parameters:
        - {name: thread, in: query, schema: {type: string}}
        - {name: user, in: query, description: Only this user's runs. A JWT can name only its own., schema: {type: string}}
        - {name: tenant, in: query, description: "For an operator key, which otherwise lists every tenant's runs.", schema: {type: string}}
        - {name: status, in: query, schema: {$ref: "#/components/schemas/Status"}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 200, default: 50}}
        - {name: cursor, in: query, description: The last page's `next_cursor`., schema: {type: string}}
      responses:
        "200":
          description: A page. A filtered page may be short and still have a next one.
          content:
            application/json:
              schema:
                type: object
                required: [runs, next_cursor]
                properties:
                  runs: {type: array, items: {$ref: "#/components/schemas/Run"}}
                  next_cursor: {type: string, nullable: true}
        default: {$ref: "#/components/responses/Error"}
    delete:
      tags: [runs]
      operationId: eraseRuns
      summary: Erase a user's or a thread's runs, and their pending webhooks
      description: Needs a key, and one of the filters or both.
      parameters:
        - {name: user, in: query, schema: {type: string}}
        - {name: thread, in: query, schema: {type: string}}
      responses:
        "200":
          description: Repeat the call while `more` is true.
          content:
            application/json:
              schema:
                type: object
                required: [deleted, more]
                properties:
                  deleted: {type: integer}
                  more: {type: boolean}
        default: {$ref: "#/components/responses/Error"}

  /v1/runs/{id}:
    parameters: [{$ref: "#/components/parameters/RunID"}]
    get:
      tags: [runs]
      operationId: getRun
      summary: Get a run
      security: [{bearer: []}, {rejoinKey: []}, {readToken: []}]
      responses:
        "200": {$ref: "#/components/responses/Run"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      tags: [runs]
      operationId: deleteRun
      summary: Cancel a run and remove what is stored for it
      responses:
        "204": {description: The run is gone.}
        default: {$ref: "#/components/responses/Error"}

  /v1/runs/{id}/events:
    parameters: [{$ref: "#/components/parameters/RunID"}]
    get:
      tags: [runs]
      operationId: readEvents
      summary: Read the event view
      security: [{bearer: []}, {rejoinKey: []}, {readToken: []}]
      parameters:
        - $ref: "#/components/parameters/LastEventID"
        - $ref: "#/components/parameters/lastEventId"
      responses:
        "200": {$ref: "#/components/responses/EventView"}
        "204": {$ref: "#/components/responses/NothingLeft"}
        default: {$ref: "#/components/responses/Error"}
    post:
      tags: [runs]
      operationId: pushEvents
      summary: Push events
      description: Events reach readers while the upload is still open.
      parameters:
        - name: Rejoin-Event-Index
          in: header
          description: How many events came before this body. Overlap is skipped; a gap is a 409.
          schema: {type: integer, minimum: 0}
        - {name: event, in: query, description: The name of a JSON event., schema: {type: string}}
        - {name: end, in: query, description: Complete the run at a clean end of the body., schema: {type: boolean}}
      requestBody:
        content:
          application/json:
            schema: {description: One event's data.}
          application/x-ndjson:
            schema: {type: string, description: One event a line.}
          text/event-stream:
            schema: {type: string}
      responses:
        "200":
          description: Every event of the body is stored. The figures are the run's totals.
          content:
            application/json:
              schema:
                type: object
                required: [events, last_event_id]
                properties:
                  events: {type: integer}
                  last_event_id: {type: string, nullable: true}
        default: {$ref: "#/components/responses/Error"}

  /v1/runs/{id}/stream:
    parameters: [{$ref: "#/components/parameters/RunID"}]
    get:
      tags: [runs]
      operationId: readStream
      summary: Read the raw view
      security: [{bearer: []}, {rejoinKey: []}, {readToken: []}]
      parameters:
        - $ref: "#/components/parameters/Rewind"
        - $ref: "#/components/parameters/Compact"
        - $ref: "#/components/parameters/compact"
        - $ref: "#/components/parameters/LastEventID"
        - $ref: "#/components/parameters/lastEventId"
      responses:
        "200": {$ref: "#/components/responses/RawView"}
        "204": {$ref: "#/components/responses/NothingLeft"}
        default: {$ref: "#/components/responses/Relayed"}

  /v1/runs/{id}/message:
    parameters: [{$ref: "#/components/parameters/RunID"}]
    get:
      tags: [runs]
      operationId: getMessage
      summary: Get a run's answer so far, with rewinds applied
      security: [{bearer: []}, {rejoinKey: []}, {readToken: []}]
      responses:
        "200":
          description: What the stream has not reported is null.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Message"}
        default: {$ref: "#/components/responses/Error"}

  /v1/runs/{id}/timeline:
    parameters: [{$ref: "#/components/parameters/RunID"}]
    get:
      tags: [runs]
      operationId: getTimeline
      summary: Get a run's attempts, checkpoints and rewinds
      security: [{bearer: []}, {rejoinKey: []}, {readToken: []}]
      responses:
        "200":
          description: Oldest first.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Timeline"}
        default: {$ref: "#/components/responses/Error"}

  /v1/runs/{id}/end:
    parameters: [{$ref: "#/components/parameters/RunID"}]
    post:
      tags: [runs]
      operationId: endRun
      summary: End a pushed run
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                status: {type: string, enum: [completed, failed], default: completed}
                error: {type: string}
      responses:
        "200": {$ref: "#/components/responses/Run"}
        default: {$ref: "#/components/responses/Error"}

  /v1/runs/{id}/cancel:
    parameters: [{$ref: "#/components/parameters/RunID"}]
    post:
      tags: [runs]
      operationId: cancelRun
      summary: Cancel a run
      responses:
        "200": {$ref: "#/components/responses/Run"}
        "202":
          description: No such run yet. One that starts within a minute is cancelled at once.
          content:
            application/json:
              schema:
                type: object
                required: [id, status]
                properties:
                  id: {type: string}
                  status: {type: string, enum: [cancelled]}
        default: {$ref: "#/components/responses/Error"}

  /v1/runs/{id}/retry:
    parameters: [{$ref: "#/components/parameters/RunID"}]
    post:
      tags: [runs]
      operationId: retryRun
      summary: Continue a failed run from its last checkpoint, as a new run
      parameters:
        - $ref: "#/components/parameters/IdempotencyKey"
        - $ref: "#/components/parameters/CancelUnread"
        - $ref: "#/components/parameters/LastEventID"
        - $ref: "#/components/parameters/lastEventId"
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                id: {type: string, description: The new run's id.}
      responses:
        "200": {$ref: "#/components/responses/RepeatedOrStreamed"}
        "201": {$ref: "#/components/responses/Started"}
        "204": {$ref: "#/components/responses/NothingLeft"}
        default: {$ref: "#/components/responses/Error"}

  /v1/runs/{id}/token:
    parameters: [{$ref: "#/components/parameters/RunID"}]
    post:
      tags: [runs]
      operationId: createReadToken
      summary: Make a read token
      responses:
        "200":
          description: A token that reads this run and nothing else.
          content:
            application/json:
              schema:
                type: object
                required: [read_token, expires_at]
                properties:
                  read_token: {type: string}
                  expires_at: {type: string, format: date-time}
        default: {$ref: "#/components/responses/Error"}

  /v1/threads/{thread}/run:
    parameters: [{$ref: "#/components/parameters/Thread"}]
    get:
      tags: [threads]
      operationId: getLatestRun
      summary: Get a thread's latest run
      responses:
        "200": {$ref: "#/components/responses/Run"}
        default: {$ref: "#/components/responses/Error"}

  /v1/threads/{thread}/events:
    parameters: [{$ref: "#/components/parameters/Thread"}]
    get:
      tags: [threads]
      operationId: followThread
      summary: Follow a thread across its runs
      description: Each run opens with a `rejoin.run` event. The stream stays open after a run ends.
      parameters:
        - $ref: "#/components/parameters/LastEventID"
        - $ref: "#/components/parameters/lastEventId"
      responses:
        "200": {$ref: "#/components/responses/EventView"}
        default: {$ref: "#/components/responses/Error"}

  /api/chat:
    post:
      tags: [drop-in]
      operationId: chat
      summary: Start a run for assistant-ui or useChat, replacing the thread's live one
      parameters:
        - $ref: "#/components/parameters/RunIDHeader"
        - $ref: "#/components/parameters/Rewind"
        - $ref: "#/components/parameters/Compact"
        - $ref: "#/components/parameters/compact"
        - $ref: "#/components/parameters/CancelUnread"
        - $ref: "#/components/parameters/LastEventID"
        - $ref: "#/components/parameters/lastEventId"
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              description: Sent on to the backend, less `backendUrl`.
              additionalProperties: true
              properties:
                threadId: {type: string}
                id: {type: string, description: "The thread, where there is no `threadId`."}
                backendUrl: {type: string, description: Must fall under a `--backend`. Optional when only one is set.}
      responses:
        "200": {$ref: "#/components/responses/RawView"}
        "204": {$ref: "#/components/responses/NothingLeft"}
        default: {$ref: "#/components/responses/Relayed"}

  /api/resume:
    post:
      tags: [drop-in]
      operationId: resume
      summary: Replay a thread's latest run, then follow it
      description: >-
        `X-Stream-Status` gives the outcome of a finished run, or `not_found` with an empty body.
        `Aui-Replay-Content-Length` counts the body bytes that are history.
      parameters:
        - $ref: "#/components/parameters/Rewind"
        - $ref: "#/components/parameters/Compact"
        - $ref: "#/components/parameters/compact"
        - $ref: "#/components/parameters/LastEventID"
        - $ref: "#/components/parameters/lastEventId"
      requestBody: {$ref: "#/components/requestBodies/Thread"}
      responses:
        "200": {$ref: "#/components/responses/RawView"}
        "204": {$ref: "#/components/responses/NothingLeft"}
        default: {$ref: "#/components/responses/Relayed"}

  /api/initial-state:
    post:
      tags: [drop-in]
      operationId: initialState
      summary: Get the state that the thread's latest run started from
      parameters:
        - {name: threadId, in: query, description: Overrules the body's. The other routes that take that body take this too., schema: {type: string}}
      requestBody: {$ref: "#/components/requestBodies/Thread"}
      responses:
        "200":
          description: The `state` field of the starting request.
          content:
            application/json:
              schema:
                type: object
                required: [runId, state]
                properties:
                  runId: {type: string}
                  state: {nullable: true}
        "204": {description: The thread has no run.}
        default: {$ref: "#/components/responses/Error"}

  /api/cancel:
    post:
      tags: [drop-in]
      operationId: cancelThread
      summary: Cancel a thread's run and hide it from the /api routes
      requestBody: {$ref: "#/components/requestBodies/Thread"}
      responses:
        "200": {$ref: "#/components/responses/Stopped"}
        default: {$ref: "#/components/responses/Error"}

  /api/status:
    post:
      tags: [drop-in]
      operationId: threadStatus
      summary: Get the status of a thread's latest run
      requestBody: {$ref: "#/components/requestBodies/Thread"}
      responses:
        "200":
          description: The status in assistant-ui's words.
          content:
            application/json:
              schema:
                type: object
                required: [isRunning, status]
                properties:
                  isRunning: {type: boolean}
                  status: {type: string, enum: [running, completed, aborted, error, not_found]}
                  completedAt: {type: integer, nullable: true, description: Unix milliseconds.}
        default: {$ref: "#/components/responses/Error"}

  /api/health:
    get:
      tags: [drop-in]
      operationId: syncHealth
      summary: Get health in the sync server's form
      description: Needs an operator key or, if there is none, an API key.
      responses:
        "200":
          description: One row for each producer.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/SyncHealth"}
        "503":
          description: NATS is away.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/SyncHealth"}
        default: {$ref: "#/components/responses/Error"}

  /api/chat/{thread}/stream:
    parameters: [{$ref: "#/components/parameters/Thread"}]
    get:
      tags: [drop-in]
      operationId: resumeChat
      summary: Replay the thread's live run for useChat
      parameters:
        - {name: ended, in: query, description: Replay the latest run even if it has ended., schema: {type: boolean}}
        - $ref: "#/components/parameters/Rewind"
        - $ref: "#/components/parameters/Compact"
        - $ref: "#/components/parameters/compact"
        - $ref: "#/components/parameters/LastEventID"
        - $ref: "#/components/parameters/lastEventId"
      responses:
        "200": {$ref: "#/components/responses/RawView"}
        "204": {description: The thread has no live run.}
        default: {$ref: "#/components/responses/Relayed"}

  /api/chat/{thread}/stop:
    parameters: [{$ref: "#/components/parameters/Thread"}]
    post:
      tags: [drop-in]
      operationId: stopChat
      summary: Cancel the thread's live run for useChat
      responses:
        "200": {$ref: "#/components/responses/Stopped"}
        default: {$ref: "#/components/responses/Error"}

  /api/stop:
    post:
      tags: [drop-in]
      operationId: stopAGUI
      summary: Cancel a run for TanStack AI, whose cancelUrl this is
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [runId]
              additionalProperties: true
              properties:
                runId: {type: string}
      responses:
        "200": {$ref: "#/components/responses/Run"}
        "202":
          description: There is no such run yet. One that starts under this id within a minute is cancelled.
          content:
            application/json: {}
        default: {$ref: "#/components/responses/Error"}

  /agui/{backend}/{path}:
    parameters: [{$ref: "#/components/parameters/Backend"}, {$ref: "#/components/parameters/Path"}]
    post:
      tags: [drop-in]
      operationId: runAGUI
      summary: Start an AG-UI run, or resume it
      description: The run replaces its thread's live run.
      parameters:
        - {name: X-Run-Id, in: header, description: Overrules the body's runId., schema: {type: string}}
        - $ref: "#/components/parameters/Rewind"
        - $ref: "#/components/parameters/Compact"
        - $ref: "#/components/parameters/compact"
        - $ref: "#/components/parameters/CancelUnread"
        - $ref: "#/components/parameters/LastEventID"
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [threadId, runId]
              additionalProperties: true
              properties:
                threadId: {type: string}
                runId: {type: string}
      responses:
        "200": {$ref: "#/components/responses/RawView"}
        "204": {$ref: "#/components/responses/NothingLeft"}
        default: {$ref: "#/components/responses/Relayed"}
    get:
      tags: [drop-in]
      operationId: joinAGUI
      summary: Replay an AG-UI run
      description: With no runId, the request is sent to the backend.
      parameters:
        - {name: runId, in: query, schema: {type: string}}
        - {name: offset, in: query, description: "An event id to read after, or -1 for the start.", schema: {type: string}}
        - $ref: "#/components/parameters/Rewind"
        - $ref: "#/components/parameters/Compact"
        - $ref: "#/components/parameters/compact"
        - $ref: "#/components/parameters/LastEventID"
      responses:
        "200": {$ref: "#/components/responses/RawView"}
        "204": {$ref: "#/components/responses/NothingLeft"}
        default: {$ref: "#/components/responses/Relayed"}

  /proxy/{backend}/{path}:
    parameters: [{$ref: "#/components/parameters/Backend"}, {$ref: "#/components/parameters/Path"}]
    post:
      tags: [drop-in]
      operationId: proxy
      summary: Send any request to a backend as a run
      description: Every other method but CONNECT works the same way, if the backend's `methods` allow it.
      parameters:
        - $ref: "#/components/parameters/RunIDHeader"
        - {name: Idempotency-Key, in: header, description: "The run's id, where there is no Rejoin-Run-Id.", schema: {type: string}}
        - {name: Rejoin-Thread, in: header, description: The run's thread., schema: {type: string}}
        - $ref: "#/components/parameters/Rewind"
        - $ref: "#/components/parameters/Compact"
        - $ref: "#/components/parameters/compact"
        - $ref: "#/components/parameters/CancelUnread"
        - $ref: "#/components/parameters/LastEventID"
        - $ref: "#/components/parameters/lastEventId"
      requestBody:
        content:
          "*/*": {}
      responses:
        "2XX": {$ref: "#/components/responses/RawView"}
        "204": {$ref: "#/components/responses/NothingLeft"}
        default: {$ref: "#/components/responses/Relayed"}

  /v1/info:
    get:
      tags: [operations]
      operationId: getInfo
      summary: Get the version and what is switched on
      security: []
      responses:
        "200":
          description: What a client needs to know before it signs in.
          content:
            application/json:
              schema:
                type: object
                required: [version, auth, demo]
                properties:
                  version: {type: string}
                  auth: {type: boolean}
                  demo: {type: boolean}
        default: {$ref: "#/components/responses/Error"}

  /v1/health:
    get:
      tags: [operations]
      operationId: getHealth
      summary: Get the state of producers, streams and queues
      description: Needs an operator key or, if there is none, an API key.
      responses:
        "200":
          description: Figures for the whole installation.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Health"}
        default: {$ref: "#/components/responses/Error"}

  /healthz:
    get:
      tags: [operations]
      operationId: live
      summary: Liveness probe
      security: []
      responses:
        "200": {$ref: "#/components/responses/OK"}
        default: {$ref: "#/components/responses/Error"}
    head:
      tags: [operations]
      operationId: liveHead
      summary: Liveness probe, with no body
      security: []
      responses:
        "200": {description: The probe passed.}
        default: {description: The probe failed.}

  /readyz:
    get:
      tags: [operations]
      operationId: ready
      summary: Readiness probe
      description: 503 while NATS is away or the gateway drains.
      security: []
      responses:
        "200": {$ref: "#/components/responses/OK"}
        default: {$ref: "#/components/responses/Error"}
    head:
      tags: [operations]
      operationId: readyHead
      summary: Readiness probe, with no body
      security: []
      responses:
        "200": {description: The probe passed.}
        default: {description: The probe failed.}

  /metrics:
    get:
      tags: [operations]
      operationId: getMetrics
      summary: Get Prometheus metrics
      description: Needs an operator key or, if there is none, an API key. Absent from this port with `--metrics-listen`.
      responses:
        "200":
          description: The Prometheus text format.
          content:
            text/plain: {}
        default: {$ref: "#/components/responses/Error"}

  /openapi.yaml:
    get:
      tags: [operations]
      operationId: getOpenAPI
      summary: Get this document
      security: []
      responses:
        "200":
          description: This document.
          content:
            application/yaml: {}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    bearer: {type: http, scheme: bearer, description: "An API key, a JWT, or an operator key, which names its tenant in `Rejoin-Tenant`."}
    rejoinKey: {type: apiKey, in: header, name: Rejoin-Key, description: "The same, where Authorization is meant for the backend. X-Api-Key, X-Goog-Api-Key and Api-Key are read too."}
    readToken: {type: apiKey, in: query, name: token, description: Reads one run. Also accepted in either header.}

  parameters:
    RunID: {name: id, in: path, required: true, schema: {type: string}}
    Thread: {name: thread, in: path, required: true, schema: {type: string}}
    Backend: {name: backend, in: path, required: true, description: The name of a `--backend`., schema: {type: string}}
    Path: {name: path, in: path, required: true, description: Added to the backend's URL. May hold slashes., schema: {type: string}}
    RunIDHeader: {name: Rejoin-Run-Id, in: header, description: Makes a repeated request the same run., schema: {type: string}}
    Rewind: {name: Rejoin-Rewind, in: header, description: "Take voided events back with AI SDK 7's reset-step, where that is enough.", schema: {type: string, enum: [reset-step]}}
    Compact: {name: Rejoin-Compact, in: header, description: "`true` merges adjacent deltas in the history. The reply's own value gets the same bytes again.", schema: {type: string}}
    compact: {name: compact, in: query, description: Used when there is no Rejoin-Compact header., schema: {type: string}}
    CancelUnread: {name: Rejoin-Cancel-Unread, in: header, description: Cancel the run once it has had no reader for this long., schema: {type: string, example: 30s}}
    IdempotencyKey: {name: Idempotency-Key, in: header, description: "The run's id, where the body gives none.", schema: {type: string}}
    LastEventID: {name: Last-Event-ID, in: header, description: Read strictly after this event., schema: {type: string}}
    lastEventId: {name: lastEventId, in: query, description: Used when there is no Last-Event-ID header., schema: {type: string}}

  requestBodies:
    Thread:
      required: true
      content:
        application/json:
          schema:
            type: object
            required: [threadId]
            additionalProperties: true
            properties:
              threadId: {type: string}
              runId: {type: string, description: "On /api/resume, the run that the caller expects."}

  responses:
    Run:
      description: The run.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Run"}
    Started:
      description: The new run and how to read it.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/StartedRun"}
    RepeatedOrStreamed:
      description: The run that the same id and request started earlier, or the event view.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/StartedRun"}
        text/event-stream:
          schema: {type: string}
    Stopped:
      description: Whether there was a run to stop.
      content:
        application/json:
          schema:
            type: object
            required: [success, found]
            properties:
              success: {type: boolean}
              found: {type: boolean}
    EventView:
      description: The backend's events with ids, among `rejoin.live`, `rejoin.rewind`, `rejoin.chunk` and `rejoin.end`.
      headers:
        Rejoin-Run-Id: {description: Percent-encoded. Not on a thread's stream., schema: {type: string}}
        Rejoin-Heartbeat: {description: Seconds between heartbeats., schema: {type: number}}
      content:
        text/event-stream:
          schema: {type: string}
    RawView:
      description: The answer with the backend's own status, content type and format.
      headers:
        Rejoin-Read-Token: {description: On a request that starts a run., schema: {type: string}}
        Rejoin-Run-Id: {description: Percent-encoded., schema: {type: string}}
        Rejoin-Compact: {description: "How far deltas are merged, if that was asked for.", schema: {type: string, example: until=1041}}
        Rejoin-Verbatim: {description: "Set when the body is the backend's exact bytes, with no ids or heartbeats.", schema: {type: boolean}}
        Rejoin-Heartbeat: {description: Seconds between heartbeats., schema: {type: number}}
      content:
        "*/*": {}
    OK:
      description: The probe passed.
      content:
        application/json:
          schema:
            type: object
            required: [status]
            properties:
              status: {type: string, enum: [ok]}
    NothingLeft:
      description: The cursor is at the end of a finished run.
    Relayed:
      description: "An error of ours, in the Error form, or the backend's own status and body."
      content:
        "*/*": {}
    Error:
      description: The request was refused, or the store is away.
      headers:
        Retry-After: {description: "Seconds, where waiting helps.", schema: {type: integer}}
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Error"}

  schemas:
    Status: {type: string, enum: [queued, running, completed, failed, cancelled]}

    Start:
      type: object
      description: Give `backend`, or `task`, or neither to push the events yourself.
      additionalProperties: false
      properties:
        id: {type: string, description: Made up when absent.}
        thread: {type: string}
        on_conflict: {type: string, enum: [reject, replace], default: reject}
        metadata: {description: Any JSON of up to 16 KiB. Returned with the run. Not sealed.}
        backend: {type: string, description: The name of a `--backend`.}
        path: {type: string, description: Added to the backend's URL. May have a query.}
        headers: {type: object, additionalProperties: {type: string}}
        body: {description: "Sent as JSON. Under a Content-Type that is not JSON, a string is the body itself."}
        task: {type: string, description: The name of a Go worker's task.}
        input: {description: Given to the task.}
        cancel_unread: {type: string, example: 30s, description: Cancel the run once it has had no reader for this long.}

    Run:
      type: object
      required: [id, thread, user, status, reason, error, attempt, events, last_event_id, created_at, started_at, ended_at, metadata, backend, task, retry_of]
      properties:
        id: {type: string}
        thread: {type: string, nullable: true}
        user: {type: string, nullable: true, description: "The owner, which is a JWT's `sub`."}
        tenant: {type: string, description: Only in a list of every tenant's runs.}
        status: {$ref: "#/components/schemas/Status"}
        reason:
          type: string
          nullable: true
          enum: [null, backend_error, backend_unreachable, truncated, stalled, timed_out, producer_lost, task_error, event_too_large, run_too_large, requested, replaced, unread]
        error: {type: string, nullable: true}
        attempt: {type: integer}
        events: {type: integer, description: "Stored events, voided ones included."}
        last_event_id: {type: string, nullable: true}
        created_at: {type: string, format: date-time}
        started_at: {type: string, format: date-time, nullable: true}
        ended_at: {type: string, format: date-time, nullable: true}
        metadata: {nullable: true}
        backend: {type: string, nullable: true}
        task: {type: string, nullable: true}
        retry_of: {type: string, nullable: true}

    StartedRun:
      allOf:
        - $ref: "#/components/schemas/Run"
        - type: object
          required: [events_url, stream_url, read_token]
          properties:
            events_url: {type: string, description: A path on this gateway.}
            stream_url: {type: string, description: A path on this gateway.}
            read_token: {type: string}

    Message:
      type: object
      required: [status, last_event_id, first_token_ms, text, reasoning, tool_calls, finish_reason, model, usage]
      properties:
        status: {$ref: "#/components/schemas/Status"}
        last_event_id: {type: string, nullable: true, description: Reading on from this cursor continues the message exactly.}
        first_token_ms: {type: integer, nullable: true, description: "From the run's start until its first text, reasoning or tool call was stored."}
        text: {type: string, nullable: true}
        reasoning: {type: string, nullable: true}
        tool_calls:
          type: array
          items:
            type: object
            required: [id, name, arguments]
            properties:
              id: {type: string, nullable: true}
              name: {type: string, nullable: true}
              arguments: {type: string, description: "JSON text, as far as it has come."}
        finish_reason: {type: string, nullable: true, description: In the backend's own word.}
        model: {type: string, nullable: true}
        usage:
          type: object
          nullable: true
          required: [input_tokens, output_tokens]
          properties:
            input_tokens: {type: integer, nullable: true}
            output_tokens: {type: integer, nullable: true}

    Timeline:
      type: object
      required: [entries, truncated]
      properties:
        truncated: {type: boolean}
        entries:
          type: array
          items:
            type: object
            required: [kind, id, at, attempt, events]
            properties:
              kind: {type: string, enum: [start, attempt, checkpoint, rewind, handover, end]}
              id: {type: string}
              at: {type: string, format: date-time}
              attempt: {type: integer}
              events: {type: integer}
              producer: {type: string}
              to: {type: string, description: Where a rewind goes back to.}
              reason: {type: string, description: Why an attempt began., enum: [started, producer_lost, producer_handover, backend_lost, backend_handover]}

    Health:
      type: object
      required: [nats, producers, streams, queues, tenants]
      properties:
        nats: {type: string}
        producers:
          type: array
          items:
            type: object
            properties:
              name: {type: string}
              running: {type: integer}
              capacity: {type: integer}
              draining: {type: boolean}
              exhausted: {type: boolean}
              memory: {type: integer, description: Bytes.}
              memory_limit: {type: integer, description: Bytes.}
              queues: {type: array, items: {type: string}}
              doing: {type: object, nullable: true, description: Runs by queue., additionalProperties: {type: integer}}
        streams:
          type: array
          items:
            type: object
            properties:
              name: {type: string}
              messages: {type: integer}
              bytes: {type: integer}
              max_bytes: {type: integer}
              consumers: {type: integer}
              leader: {type: string}
              replicas: {type: integer}
              current: {type: integer}
        queues:
          type: array
          items:
            type: object
            properties:
              name: {type: string}
              waiting: {type: integer}
              running: {type: integer}
              stranded: {type: integer, description: Waiting with no producer up. A task that none has ever offered does not count.}
        tenants:
          type: array
          description: The ten that have stored the most.
          items:
            type: object
            properties:
              tenant: {type: string}
              held: {type: integer, description: "Bytes, roughly."}

    SyncHealth:
      type: object
      required: [redis, nats, servers]
      properties:
        redis: {type: string, description: "Mirrors `nats`, for existing probes."}
        nats: {type: string}
        servers:
          type: array
          items:
            type: object
            properties:
              url: {type: string}
              healthy: {type: boolean}
              exhausted: {type: boolean}
              activeThreads: {type: integer}
              runningThreads: {type: integer}
              memoryUsage: {type: string, example: 12%}

    Error:
      type: object
      required: [error]
      properties:
        error:
          type: object
          required: [code, message]
          properties:
            code: {type: string}
            message: {type: string, description: Says what to do.}
            type: {type: string, description: "The code again, on a cancel."}
