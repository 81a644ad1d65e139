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
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .cluster import WorkerLostError, in_background
from .collective import Member, Share, explained

_CHILD = Path(__file__).with_name("lightgbm_child.py")
#: The learners that share out rows, and not columns.
_ROW_LEARNERS = ("data", "data_parallel", "voting", "voting_parallel")
#: LightGBM's default of `min_data_in_leaf`.
_STOCK_LEAF_ROWS = 20


@dataclass(frozen=True)
class _Child:
    """The process in which the trees grow."""

    process: subprocess.Popen[bytes]

    def ask(self, request: object) -> Any:
        """Send a request, and return the child's answer or raise its error."""
        assert self.process.stdin is not None and self.process.stdout is not None
        pickle.dump(request, self.process.stdin, pickle.HIGHEST_PROTOCOL)
        self.process.stdin.flush()
        answer = pickle.load(self.process.stdout)
        if isinstance(answer, Exception):
            raise explained("LightGBM", str(answer))
        return answer


@contextmanager
def _child_process(member: Member) -> Iterator[_Child]:
    """Start the child, which ends with the block, or as soon as the fit is called off."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    child = subprocess.Popen([sys.executable, _CHILD], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)

    def kill_when_called_off() -> None:
        member.called_off.wait()
        child.kill()

    in_background(kill_when_called_off)
    try:
        yield _Child(child)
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


def _machines(params: dict[str, Any], member: Member, free_port: int) -> list[tuple[str, int]]:
    """Meet the other members, and return the host and the port of each. Ports that the user gave are kept."""
    given_ports = defaultdict(list)
    for host, port in re.findall(r"([\w.-]+):(\d+)", str(params.get("machines"))):
        given_ports[host].append(port)

    own_port = params.get("local_listen_port", free_port)
    machines = []
    for host, offered_port in member.meet("ports", (member.host, own_port)):
        port = given_ports[host].pop(0) if given_ports[host] else offered_port
        machines.append((host, int(port)))
    if len(set(machines)) < len(machines):
        raise ValueError("booster_params gives one port to several workers of a host; leave out local_listen_port")
    return machines


def _network(params: dict[str, Any], member: Member, free_port: int) -> dict[str, Any]:
    """Return LightGBM's parameters for training together with the other members."""
    if member.count == 1:
        return {"tree_learner": "serial", "machines": None, "num_machines": 1}
    machines = _machines(params, member, free_port)
    _, own_port = machines[member.rank]
    learner = params.get("tree_learner")
    leaf_rows = int(params.get("min_data_in_leaf", _STOCK_LEAF_ROWS))
    return {
        "tree_learner": learner if learner in _ROW_LEARNERS else "data",
        "machines": ",".join(f"{host}:{port}" for host, port in machines),
        "num_machines": member.count,
        "local_listen_port": own_port,
        # These learners only estimate a leaf's rows, and fail a check of their own if the estimate may be 0.
        "min_data_in_leaf": max(leaf_rows, 1),
    }


@dataclass(frozen=True)
class LightGBMJob:
    """What every member needs. ``params["objective"]`` maps labels, margins and weights to their derivatives."""

    params: dict[str, Any]
    rounds: int
    #: The positions of the columns that hold categories.
    categorical: list[int]
    #: Whether to stop at the first tree that has no split.
    until_flat: bool

    def fit_lightgbm(self, member: Member, share: Share, sample: np.ndarray) -> str | None:
        """Train on a share of the rows, with the bins of the `sample`. The first member returns the model's text."""
        derivatives = self.params["objective"]
        params = self.params | {"objective": "none", "num_threads": member.threads}
        label = np.concatenate([part.label for part in share.train])
        weight = np.concatenate([part.weight for part in share.train])
        request = vars(self) | {
            "params": params,
            "sample": sample,
            "matrices": [part.values for part in share.train],
            "label": label,
            "weight": weight,
            "start": np.concatenate([part.start for part in share.train]),
        }
        with _child_process(member) as child:
            free_port = child.ask(request)
            answer = child.ask(_network(params, member, free_port))
            while not isinstance(answer, str):  # Until the model's text comes, each answer is a round's margins.
                answer = child.ask(derivatives(label, answer, weight))
        return answer if member.rank == 0 else None
