"""Real `dask scheduler` and `dask worker` processes on loopback.

with Cluster(tmp_path, n_workers=2) as cluster:
    main(["train", ..., "--scheduler", cluster.address])
"""

import asyncio
import json
import os
import ssl
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_until(condition, seconds=120, what="the condition"):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.02)
    return found


def make_certificates(folder):
    """A new authority and one certificate of its, as the paths (ca, cert, key)."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run(
        ["sh", ROOT / "deploy" / "make-certificates.sh", folder], check=True, capture_output=True
    )
    return tuple(str(folder / name) for name in ("ca.pem", "cert.pem", "key.pem"))


def is_admitted(address, ca, cert=None, key=None):
    """Whether the scheduler answers a client that trusts it, and shows this certificate or none."""
    from distributed.core import rpc

    context = ssl.create_default_context(cafile=ca)
    context.check_hostname = False
    if cert:
        context.load_cert_chain(cert, key)

    async def ask():
        arguments = {"ssl_context": context}
        async with rpc(address, connection_args=arguments, timeout=60 if cert else 1) as scheduler:
            return await scheduler.identity()

    try:
        return asyncio.run(ask())["type"] == "Scheduler"
    except OSError:
        return False


class Cluster:
    """A scheduler and one-thread workers without nannies, so that a killed worker stays dead.

    `tls` is what `make_certificates` gives. Logs go to `folder`.
    """

    def __init__(self, folder, n_workers=2, tls=None, env=None, worker_args=()):
        self.folder, self.n_workers, self.tls = Path(folder), n_workers, tls
        self.scheduler_file = self.folder / "scheduler.json"
        self.workers, self._processes = [], []
        self._worker_args = worker_args
        self._env = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
        self._env |= env or {}

    def __enter__(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        self.scheduler_file.unlink(missing_ok=True)
        try:
            self.scheduler = self._start("scheduler", "--port", "0")
            self.address = wait_until(self._address, what="the scheduler")
            for _ in range(self.n_workers):
                self.add_worker()
            if self.n_workers:
                with self.client(set_as_default=False) as client:
                    client.wait_for_workers(self.n_workers, timeout=120)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in self._processes:
            process.kill()
            process.wait()

    def add_worker(self, *args, env=None):
        """Start a worker, and return its process without waiting for it to join."""
        options = ["--nthreads", "1", "--no-nanny", "--local-directory", str(self.folder)]
        self.workers.append(self._start("worker", *options, *self._worker_args, *args, env=env))
        return self.workers[-1]

    def client(self, **options):
        from distributed import Client, Security

        if self.tls:
            ca, cert, key = self.tls
            options["security"] = Security(tls_ca_file=ca, tls_client_cert=cert, tls_client_key=key)
        return Client(self.address, **options)

    @property
    def arguments(self):
        """The flags that point a command at this cluster."""
        return ["--scheduler", self.address, *self._tls_flags()]

    def _tls_flags(self):
        pairs = zip(("--tls-ca-file", "--tls-cert", "--tls-key"), self.tls or (), strict=False)
        return [word for pair in pairs for word in pair]

    def _address(self):
        assert self.scheduler.poll() is None, f"the scheduler stopped: see {self.folder}"
        try:
            return json.loads(self.scheduler_file.read_text())["address"]
        except (FileNotFoundError, ValueError):
            return None

    def _start(self, role, *args, env=None):
        command = [sys.executable, "-m", "dask", role, *_LOOPBACK, *self._tls_flags(), *args]
        command += ["--scheduler-file", str(self.scheduler_file)]
        command += ["--protocol", "tls"] if self.tls else []
        with open(self.folder / f"{role}-{len(self._processes)}.log", "w") as log:
            process = subprocess.Popen(
                command, stdout=log, stderr=log, cwd=self.folder, env=self._env | (env or {})
            )
        self._processes.append(process)
        return process
