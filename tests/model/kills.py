"""Kill publishers at random moments: python -m tests.model.kills REGISTRY MODEL KILLS

Forking spares each victim the imports, so it needs a process without threads.
"""

import json
import os
import random
import signal
import sys
import time
from dataclasses import replace

import numpy as np

from lss_dask.model.model import Model
from lss_dask.model.registry import OvertakenError, Registry, open_model


def publish(registry, model):
    """A model whose every part tells which one it is."""
    mark = random.random()
    marked = replace(model, coefficients=np.full((50_000, 1), mark), objective=mark)
    registry.publish(marked, {"mark": mark}, registry.index().current)


def publish_for_ever(registry, model):
    try:
        while True:
            try:
                publish(registry, model)
            except OvertakenError:
                continue
            registry.prune(2)
    finally:
        os._exit(1)


def check(registry):
    model, index = open_model(registry.location), registry.index()
    assert model.coefficients.shape == (50_000, 1) and (model.coefficients == model.objective).all()
    return index


def main(location, model_file, kills):
    registry, model, delays = Registry(location), Model.load(model_file), random.Random(0)
    publish(registry, model)
    with_debris = 0
    for _ in range(int(kills)):
        victims = [os.fork() or publish_for_ever(registry, model) for _ in range(2)]
        deadline = time.monotonic() + delays.uniform(0.005, 0.1)
        while time.monotonic() < deadline:
            check(registry)
        for victim in victims:
            os.kill(victim, signal.SIGKILL)
            assert os.WIFSIGNALED(os.waitpid(victim, 0)[1]), "a publisher failed by itself"
        index = check(registry)
        for number in index.versions:
            assert registry.load(number).objective == registry.record(number)["mark"]
        with_debris += len(registry.names("versions")) > len(index.versions)
    publish(registry, model)
    registry.prune(1)
    print(json.dumps({"published": registry.index().current, "with_debris": with_debris}))


if __name__ == "__main__":
    main(*sys.argv[1:])
