"""One worker's part in a fit of LightGBM.

When a peer goes, LightGBM reads its closed socket in an endless loop, or aborts the process. So the trees grow in a
child process, `lightgbm_child.py`, which can be killed. The objective stays here, and answers it in each round.
"""

from __future__ import annotations

import os
import pickle
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .cluster import WorkerLostError, in_background
from .collective import Member, Share, explained

_CHILD = Path(__file__).with_name("lightgbm_child.py")
#: The learners that share out rows, and not columns.
_ROW_LEARNERS = ("data", "data_parallel", "voting", "voting_parallel")


@contextmanager
def _child_process(member: Member) -> Iterator[Any]:
    """Start the child, which ends with the block, or as soon as the fit is called off."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    child = subprocess.Popen([sys.executable, _CHILD], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)

    def kill_when_called_off() -> None:
        member.called_off.wait()
        child.kill()

    in_background(kill_when_called_off)
    try:
        yield child
    except (EOFError, OSError, pickle.UnpicklingError) as error:
        member.check()
        raise WorkerLostError(
            f"lost LightGBM's process on {member.host} during the fit, so there is no result; "
            "call again, with more memory if it ran out of it"
        ) from error
    finally:
        child.kill()
        with suppress(OSError), child:  # Closes the pipes, and waits.
            pass


def _network(params: dict[str, Any], member: Member, free_port: int) -> dict[str, Any]:
    """Meet the other members, and return LightGBM's parameters for reaching them. Ports that the user gave are kept."""
    if member.count == 1:
        return {"tree_learner": "serial", "machines": None, "num_machines": 1}
    given = re.findall(r"([\w.-]+):(\d+)", str(params.get("machines")))
    machines, seen = [], Counter[str]()
    for host, port in member.meet("ports", (member.host, params.get("local_listen_port", free_port))):
        listed = [int(number) for name, number in given if name == host]
        machines.append((host, listed[seen[host]] if seen[host] < len(listed) else int(port)))
        seen[host] += 1
    if len(set(machines)) < len(machines):
        raise ValueError("booster_params gives one port to several workers of a host; leave out local_listen_port")
    learner = params.get("tree_learner")
    return {
        "tree_learner": learner if learner in _ROW_LEARNERS else "data",
        "machines": ",".join(f"{host}:{port}" for host, port in machines),
        "num_machines": member.count,
        "local_listen_port": machines[member.rank][1],
        # These learners only estimate a leaf's rows, and fail a check of their own if the estimate may be 0.
        "min_data_in_leaf": max(int(params.get("min_data_in_leaf", 20)), 1),
    }


def fit_lightgbm(
    params: dict[str, Any],
    rounds: int,
    categorical: list[int],
    until_flat: bool,
    member: Member,
    share: Share,
    sample: np.ndarray,
) -> str | None:
    """Train on a share of the rows, with the bins of the `sample`. The first member returns the model's text.

    ``params["objective"]`` maps labels, margins and weights to the gradient and the Hessian.
    """
    derivatives = params["objective"]
    params = params | {"objective": "none", "num_threads": member.threads}
    matrices, *columns = zip(*share.train, strict=True)
    label, weight, start = map(np.concatenate, columns)

    with _child_process(member) as child:

        def ask(request: Any) -> Any:
            pickle.dump(request, child.stdin, pickle.HIGHEST_PROTOCOL)
            child.stdin.flush()
            answer = pickle.load(child.stdout)
            if isinstance(answer, Exception):
                raise explained("LightGBM", str(answer))
            return answer

        free_port = ask((params, rounds, until_flat, categorical, sample, list(matrices), label, weight, start))
        answer = ask(_network(params, member, free_port))
        while not isinstance(answer, str):
            answer = ask(derivatives(label, answer, weight))
    return answer if member.rank == 0 else None
