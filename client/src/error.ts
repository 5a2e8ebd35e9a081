/** A refusal by the gateway, or a failure to reach it. */
export class RejoinError extends Error {
  override readonly name = "RejoinError";
  /** The API's error code, a failed run's reason, or one of the client's own: see the manual. */
  readonly code: string;
  /** The HTTP status, or 0 if there was no response. */
  readonly status: number;
  /** How long the gateway asked us to wait, or 0. */
  readonly retryAfterMs: number;

  constructor(code: string, message: string, details: { status?: number; retryAfterMs?: number; cause?: unknown } = {}) {
    super(message, "cause" in details ? { cause: details.cause } : undefined);
    this.code = code;
    this.status = details.status ?? 0;
    this.retryAfterMs = details.retryAfterMs ?? 0;
  }
}

export function networkError(message: string, cause?: unknown): RejoinError {
  return new RejoinError("network", message, { cause });
}

/** Whether a gateway or its load balancer may well answer differently in a moment. */
export function isPassingStatus(status: number): boolean {
  return status === 408 || status === 502 || status === 503 || status === 504;
}

export function isPassing(error: unknown): error is RejoinError {
  return error instanceof RejoinError && (error.code === "network" || isPassingStatus(error.status));
}

/** Reading has no side effects and losing the stream is costly, so it also outwaits limits and server errors. */
export function isPassingForReader(error: unknown): error is RejoinError {
  return error instanceof RejoinError && (error.status === 429 || error.status >= 500 || isPassing(error));
}
