"""Solves lasso paths with adelie, which needs an environment of its own, for `lasso.py`.

Arrays come and go as .npy on standard input and output: X and y, then for each fit its settings.
"""

import io
import sys

import numpy as np


def send(pipe, *arrays):
    for array in arrays:
        np.save(content := io.BytesIO(), array)
        pipe.write(content.tell().to_bytes(8, "little"))
        pipe.write(content.getbuffer())
    pipe.flush()


def receive(pipe):
    return np.load(io.BytesIO(pipe.read(int.from_bytes(pipe.read(8), "little"))))


def main():
    import adelie

    source, sink = sys.stdin.buffer, sys.stdout.buffer
    parts = [
        (np.asfortranarray(receive(source)), receive(source)) for _ in range(int(receive(source)))
    ]
    send(sink, True)
    while True:
        alphas, tol = receive(source), float(receive(source))
        options = {"tol": tol, "early_exit": False, "progress_bar": False}
        options["n_threads"] = 2 if parts[0][0].size > 10**6 else 1
        for X, y in parts:
            state = adelie.grpnet(X, adelie.glm.gaussian(y), lmda_path=alphas, **options)
        send(sink, state.betas.toarray(), state.intercepts)


if __name__ == "__main__":
    main()
