"""Starting a local cluster, or joining a running one and checking that it can do the work."""

from __future__ import annotations

import asyncio
import json
import logging
import math
import os
import pkgutil
import signal
import ssl
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakSet

import lss_dask
from lss_dask import __version__
from lss_dask.errors import InputError, RunError, option

CONNECT_SECONDS, WORKER_SECONDS = 30.0, 60.0
# Keys of Dask's configuration.
CLUSTER_IN_USE, THREADS_MAY_KEEP = "lss_dask.cluster_in_use", "lss_dask.threads_may_keep"
_CLOSE_SECONDS = 3.0
_TLS = ("tls_ca_file", "tls_cert", "tls_key")
_LOCAL = ("workers", "memory_limit")
_REMOTE = ("scheduler", "scheduler_file", "wait_for_workers", *_TLS)
_checked: WeakSet[Any] = WeakSet()  # clients whose cluster has this code


@dataclass(frozen=True)
class ClusterOptions:
    """The cluster flags of the command line. None stands for a flag that is not given."""

    scheduler: str | None = None
    scheduler_file: str | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    wait_for_workers: int | None = None
    connect_timeout: float | None = None
    worker_timeout: float | None = None
    workers: int | None = None
    memory_limit: str | int | None = None

    def __post_init__(self) -> None:
        local, remote = self._given(_LOCAL), self._given(_REMOTE)
        if local and remote:
            raise InputError(
                f"{local[0]} is for the local cluster, and does not go with {remote[0]}"
            )
        if self.scheduler and self.scheduler_file:
            raise InputError(f"give {option('scheduler')} or {option('scheduler_file')}, not both")
        if remote and not (self.address or self.scheduler_file):
            raise InputError(f"{remote[0]} needs the address of a running scheduler")
        if self._given(_TLS) and not (self.tls_ca_file and self.tls_cert):
            raise InputError(
                f"TLS is mutual here: it needs both {option('tls_ca_file')} and "
                f"{option('tls_cert')}"
            )
        if self.workers is not None and self.workers < (self.memory_limit is not None):
            raise InputError(
                f"{option('workers')} must be at least 0, and at least 1 with "
                f"{option('memory_limit')}"
            )
        for name in ("wait_for_workers", "connect_timeout", "worker_timeout"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"{option(name)} must be above 0, not {value}")

    @property
    def address(self) -> str | None:
        if self.scheduler or self.scheduler_file or self._given(_LOCAL):
            return self.scheduler
        return os.environ.get("DASK_SCHEDULER_ADDRESS") or None

    def _given(self, names: tuple[str, ...]) -> list[str]:
        return [option(name) for name in names if getattr(self, name) is not None]


@contextmanager
def use_cluster(options: ClusterOptions) -> Iterator[None]:
    """Make the cluster that the options name the current one. If they name none, threads work."""
    import dask

    is_default = not (options.address or options.scheduler_file or options._given(_LOCAL))
    if is_default or options.workers == 0:
        with dask.config.set({THREADS_MAY_KEEP: is_default}):
            yield
        return
    patience = options.worker_timeout or dask.config.get("lss_dask.worker_timeout", WORKER_SECONDS)
    timeout = options.connect_timeout or CONNECT_SECONDS
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"lss_dask.worker_timeout": patience}))
        if options.address or options.scheduler_file:
            client = _join(options, timeout)
            stack.callback(_close, client)
            # Its result also keeps an adaptive cluster's last worker between passes.
            stack.callback(call_a_worker(client).release)
            _wait_for_workers(client, options.wait_for_workers or 1, float(patience), timeout)
            check_installed(client)
        else:
            _start_local(options, timeout, stack)
        with dask.config.set({CLUSTER_IN_USE: True}):
            yield


def call_a_worker(client: Any) -> Any:
    """The future of a trivial task, since an adaptive cluster grows only once it has a task."""
    return client.submit(abs, 0, pure=False)


def check_installed(client: Any, again: bool = False) -> None:
    """Check that the scheduler and all workers have the same code as this process."""
    if client in _checked and not again:
        return
    versions = _ask_all(client, "__version__")
    wrong = {
        place: f"has lss-dask {answer}" if isinstance(answer, str) else "cannot import lss_dask"
        for place, answer in versions.items()
        if answer != __version__
    }
    wrong = wrong or {
        place: f"has other code than this, though both are lss-dask {__version__}"
        for place, answer in _ask_all(client, "__build__").items()
        if answer != lss_dask.__build__
    }
    if wrong:
        place, problem = next(iter(wrong.items()))
        others = f" ({len(wrong)} processes of the cluster differ)" * (len(wrong) > 1)
        raise RunError(
            f"{place} {problem}{others}: install lss-dask {__version__}, which this command "
            "runs, for the scheduler and every worker"
        )
    _checked.add(client)


def _ask_all(client: Any, name: str) -> dict[str, Any]:
    """An attribute of the package, or the error, from each process that has not just left."""
    # A function of the standard library, since one of ours could not be unpickled there.
    question = pkgutil.resolve_name, f"lss_dask:{name}"
    try:
        answers = {"the scheduler": client.run_on_scheduler(*question)}
    except (ImportError, AttributeError) as error:
        answers = {"the scheduler": error}
    answers |= {f"worker {k}": v for k, v in client.run(*question, on_error="return").items()}
    return {place: answer for place, answer in answers.items() if not isinstance(answer, OSError)}


def _start_local(options: ClusterOptions, timeout: float, stack: ExitStack) -> None:
    import dask
    from distributed import Client, LocalCluster

    limit = options.memory_limit
    try:
        if isinstance(limit, str) and limit != "auto":
            limit = dask.utils.parse_bytes(limit)
    except ValueError:
        raise InputError(
            f"{option('memory_limit')} takes a size such as 2GB, not {limit!r}"
        ) from None
    quiet = {
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
    }
    stack.enter_context(dask.config.set(quiet))
    with _children_deaf_to_ctrl_c():
        cluster = LocalCluster(
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            n_workers=options.workers,
            memory_limit="auto" if limit is None else limit,
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
    stack.callback(_close, Client(cluster, timeout=timeout))


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """Block SIGINT in the threads and processes that start within this. The driver stops them.

    A terminal signals the workers too, and each would otherwise print a traceback.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its first start would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _join(options: ClusterOptions, timeout: float) -> Any:
    import dask
    from distributed import Client, Security

    address = options.address or _address_in(Path(str(options.scheduler_file)), timeout)
    security = None
    if options.tls_ca_file:
        _check_certificates(options)
        address = address if "://" in address else f"tls://{address}"
        if not address.startswith(("tls://", "wss://")):
            raise InputError(f"{address} is not encrypted: with certificates it must be tls://")
        security = Security(
            tls_ca_file=options.tls_ca_file,
            tls_client_cert=options.tls_cert,
            tls_client_key=options.tls_key,
            require_encryption=True,
        )
    elif address.startswith("tls://") and not dask.config.get("distributed.comm.tls.client.cert"):
        raise InputError(
            f"{address} needs {option('tls_ca_file')}, {option('tls_cert')} and {option('tls_key')}"
        )
    try:
        asyncio.run(_greet(address, security or Security(), timeout))
        return Client(address, timeout=timeout, security=security)
    except ValueError as error:
        raise InputError(f"{address!r} is not a scheduler's address: {error}") from error
    except OSError as error:
        hint = "; check that it trusts this certificate" if security else ""
        reason = "no answer" if isinstance(error, TimeoutError) else error.__cause__ or error
        raise RunError(
            f"cannot connect to the scheduler at {address} within {timeout:g} s{hint} ({reason})"
        ) from error


async def _greet(address: str, security: Any, timeout: float) -> None:
    """Connect once, with a timeout. Dask's own ends once a port accepts, even a silent one."""
    from distributed.comm import connect

    async with asyncio.timeout(timeout + 1):
        comm = await connect(address, timeout, **security.get_connection_args("client"))
        await comm.close()


def _address_in(file: Path, timeout: float) -> str:
    """The address in a scheduler file. Unlike Dask, this waits for the file only so long."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            return str(json.loads(file.read_text())["address"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            if time.monotonic() > deadline:
                raise RunError(f"no scheduler wrote {file} within {timeout:g} s") from None
            time.sleep(0.1)


def _check_certificates(options: ClusterOptions) -> None:
    for name in _TLS:
        if (path := getattr(options, name)) is not None and not os.access(path, os.R_OK):
            raise InputError(f"cannot read {path}, which is given as {option(name)}")
    try:
        context = ssl.create_default_context(cafile=options.tls_ca_file)
        context.load_cert_chain(str(options.tls_cert), options.tls_key, password="")
    except OSError as error:
        raise InputError(
            f"{option('tls_ca_file')}, {option('tls_cert')} and {option('tls_key')} must be PEM "
            f"files, with the certificate's own key and no passphrase: {error}"
        ) from error


def _wait_for_workers(client: Any, count: int, patience: float, timeout: float) -> None:
    deadline = time.monotonic() + patience
    try:
        while (found := len(client.nthreads(callback_timeout=timeout))) < count:
            if time.monotonic() > deadline:
                raise RunError(
                    f"the cluster has {found} workers after {patience:g} s, and needs {count}: "
                    f"see {option('wait_for_workers')} and {option('worker_timeout')}"
                )
            time.sleep(0.1)
    except OSError as error:
        raise RunError("the connection to the scheduler was lost") from error


def _close(client: Any) -> None:
    with suppress(OSError):  # a scheduler that is gone cannot say goodbye
        client.close(timeout=_CLOSE_SECONDS)
