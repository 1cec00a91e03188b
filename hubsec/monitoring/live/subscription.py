"""A subscription at a server, which a thread of its own keeps alive."""

import asyncio
import logging
import threading

from hubsec.errors import InputError

_log = logging.getLogger("hubsec")

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 4.0  # between two attempts; each failure doubles it
_CLOSING_S = 5.0


class Subscription:
    """Connects again and again until it is stopped. A subclass speaks the protocol.

    Until the first subscription a failure is final, and is left in `refusal`. After it, `problem`
    says what is wrong while the thread tries again.
    """

    def __init__(self) -> None:
        self.refusal: InputError | None = None
        self.problem: str | None = None
        self._subscribed = self._ever_subscribed = False
        self._stop = threading.Event()

    def stop(self) -> None:
        self._stop.set()
        self._thread.join(_CLOSING_S)

    def _start(self, name: str) -> None:
        self._stop.clear()
        self._thread = threading.Thread(target=self._keep_connected, name=name, daemon=True)
        self._thread.start()

    def _converse(self) -> None:
        """Run one connection until `_stop` is set, or else raise why it ended."""
        raise NotImplementedError

    def _explained(self, error: BaseException) -> str:
        """Why the connection ended, for the user."""
        raise NotImplementedError

    def _falls_back(self, error: BaseException) -> bool:
        """Whether a first attempt that failed so is to be made again in another way."""
        return False

    def _lost(self) -> None:
        """Called each time a connection, or an attempt after the first subscription, has ended."""

    def _has_subscribed(self) -> None:
        self._subscribed = self._ever_subscribed = True
        self.problem = None

    def _keep_connected(self) -> None:
        pause_s = _FIRST_PAUSE_S
        while not self._stop.is_set():
            self._subscribed = False
            try:
                self._converse()
            except (Exception, asyncio.CancelledError) as error:  # the watcher must hear of it
                why = self._explained(error)
                if not self._ever_subscribed:
                    if self._falls_back(error):
                        continue
                    self.refusal = InputError(why)
                    return
                if self._subscribed:
                    _log.warning("%s; reconnecting", why)
                self.problem = why
                self._lost()
                pause_s = _FIRST_PAUSE_S if self._subscribed else min(2 * pause_s, _LONGEST_PAUSE_S)
                self._stop.wait(pause_s)
