"""The script in which LightGBM grows one worker's trees. `lightgbm_member.py` talks to it, in pickles.

It is sent the rows, and answers with a free port. It is sent the network's parameters, and then in each round sends the
margins and is sent their derivatives. Last it sends the model's text, or at any point an error.
"""

from __future__ import annotations

import os
import pickle
import queue
import socket
import sys
import threading
from collections.abc import Callable
from typing import Any


def _read(inbox: queue.SimpleQueue[Any]) -> None:
    """Pass on the worker's messages. When the worker goes, end the process, whatever LightGBM is doing."""
    try:
        while True:
            inbox.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def _train(receive: Callable[[], Any], send: Callable[[object], None]) -> None:
    """Hold the whole conversation with the worker."""
    import lightgbm

    def ask(question: object) -> Any:
        send(question)
        return receive()

    job = receive()
    layout = {"categorical_feature": job["categorical"], "params": job["params"]}
    bins = lightgbm.Dataset(job["sample"], **layout)
    rows = lightgbm.Dataset(
        job.pop("matrices"),  # Once they are binned, nothing else keeps them in memory.
        job["label"],
        reference=bins,
        weight=job["weight"],
        init_score=job["start"],
        **layout,
    ).construct()

    with socket.socket() as reserved:
        reserved.bind(("", 0))
        _, free_port = reserved.getsockname()
        network = ask(free_port)
    rows.params |= network  # A data set's parameters override its booster's.
    booster = lightgbm.Booster(job["params"] | network, rows)
    for _ in range(job["rounds"]):
        is_flat = booster.update(fobj=lambda margins, _: ask(margins))
        if is_flat and job["until_flat"]:
            break
    send(booster.model_to_string())


def main() -> None:
    # LightGBM would import these for its wrappers, which takes five times as long as all else.
    sys.modules.update(dict.fromkeys(["sklearn", "pandas", "dask", "pyarrow", "matplotlib"], None))  # type: ignore[arg-type]
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_read, args=[inbox], daemon=True).start()
    with os.fdopen(os.dup(sys.stdout.fileno()), "wb") as outbox:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # LightGBM's log must not get among the messages.

        def send(message: object) -> None:
            pickle.dump(message, outbox, pickle.HIGHEST_PROTOCOL)
            outbox.flush()

        try:
            _train(inbox.get, send)
        except Exception as error:
            send(RuntimeError(str(error) or repr(error)))
        inbox.get()  # The worker ends this process.


if __name__ == "__main__":
    main()
