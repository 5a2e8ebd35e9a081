"""Learns that the server is shutting down. ASGI tells an app only once its last response has ended."""

import signal
import threading
from collections.abc import Callable
from types import FrameType

_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class _Listener:
    """Stands before the server's own handler."""

    def __init__(self, handler: Callable[[int, FrameType | None], object]) -> None:
        self._handler = handler
        self.heard = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.heard = True
        self._handler(number, frame)


def listen() -> Callable[[], bool]:
    """Returns a function that says whether a signal has come. Without a handler there is no time to hand over, so it never has."""
    listeners = []
    for number in _SIGNALS:
        handler = signal.getsignal(number)
        if callable(handler) and not isinstance(handler, _Listener) and threading.current_thread() is threading.main_thread():
            signal.signal(number, handler := _Listener(handler))
        if isinstance(handler, _Listener):
            listeners.append(handler)
    return lambda: any(listener.heard for listener in listeners)
