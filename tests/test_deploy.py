"""The commands in deploy/ and jobs/, run on loopback. deploy/validate.sh tries the files."""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from lss_dask import load_model
from lss_dask.model.registry import Registry
from tests.clusters import ROOT, is_admitted, make_certificates
from tests.days import make_day, run, write_day

DEPLOY, JOBS = ROOT / "deploy", ROOT / "jobs"
ENVIRONMENT = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


@pytest.fixture
def site(tmp_path):
    """Two days of data, beside copies of the example jobs."""
    for day in 1, 2:
        write_day(tmp_path, day)
    for job in JOBS.glob("*.toml"):
        shutil.copy(job, tmp_path)
    return tmp_path


def call(site, *words, **variables):
    done = subprocess.run(
        words, cwd=site, env=ENVIRONMENT | variables, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done


def compose_commands():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert not any("ports" in service for service in services.values())
    assert [name for name in services if "build" in services[name]] == ["certificates"]
    return [services[name]["command"] for name in ("scheduler", "worker", "job")]


def kubernetes_commands():
    spec = yaml.safe_load((DEPLOY / "kubernetes" / "daskjob.yaml").read_text())["spec"]
    cluster = spec["cluster"]["spec"]
    assert cluster["scheduler"]["service"]["type"] == "ClusterIP"
    pods = cluster["scheduler"], cluster["worker"], spec["job"]
    return [pod["spec"]["containers"][0]["args"] for pod in pods]


@pytest.mark.parametrize("commands", [compose_commands, kubernetes_commands])
def test_the_containers_commands_retrain_over_tls_and_refuse_strangers(site, commands):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def here(text):
        text = re.sub(r"//[\w-]+:8786", "//127.0.0.1:8786", text).replace("8786", str(port))
        text = re.sub(r"(?<![\w/.])/(certs|data|registry|scratch)\b", rf"{site}/\1", text)
        return text.replace("/jobs/", f"{site}/")

    ca, *member = make_certificates(site / "certs")
    (site / "job.toml").write_text(here((DEPLOY / "job.toml").read_text()))
    scheduler, worker, job = ([here(word) for word in words] for words in commands())
    with ExitStack() as stack:
        for words in scheduler, [*worker, "--no-nanny", f"--local-directory={site}"]:
            server = subprocess.Popen([*words, "--host=127.0.0.1"], env=ENVIRONMENT, cwd=site)
            stack.callback(server.wait)
            stack.callback(server.kill)
        result = run(*job[1:], "--wait-for-workers=1")
        assert result.code == 0, result.err
        assert load_model(site / "registry").status_ == "converged"

        _, cert, key = make_certificates(site / "strangers")
        quick = "--force", "--connect-timeout=0.5"
        result = run(*job[1:], *quick, "--tls-cert", cert, "--tls-key", key)
        assert result.code == 1 and "trusts this certificate" in result.err
        result = run(*job[1:], *quick, f"--scheduler=tcp://127.0.0.1:{port}")
        assert result.code == 2 and "is not encrypted" in result.err
        assert is_admitted(f"tls://127.0.0.1:{port}", ca, *member)
        assert not is_admitted(f"tls://127.0.0.1:{port}", ca)
        assert not is_admitted(f"tcp://127.0.0.1:{port}", ca)


def test_the_slurm_script(site):
    make_certificates(site / "certs")
    stand_ins = {"srun": 'shift 2; exec "$@" --host 127.0.0.1', "sinfo": "echo 127.0.0.1"}
    for name, script in stand_ins.items():
        (site / name).write_text(f"#!/bin/sh\n{script}\n")
        (site / name).chmod(0o755)
    slurm = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "1", "SLURM_CPUS_PER_TASK": "1"}
    slurm |= {"SLURMD_NODENAME": "not a host", "PATH": f"{site}:{ENVIRONMENT['PATH']}"}
    done = call(site, "bash", DEPLOY / "slurm" / "retrain.sbatch", "nightly.toml", "certs", **slurm)
    assert "tls://127.0.0.1" in done.stderr and not (site / "scheduler-7.json").exists()
    assert Registry(site / "registry").index().current == 1


def test_the_systemd_command(site):
    unit = (DEPLOY / "systemd" / "lss-retrain.service").read_text()
    words = shlex.split(re.search(r"^ExecStart=(.*)", unit, re.MULTILINE)[1])
    assert run(*(w.replace("/etc/lss-dask", str(site)) for w in words[1:]), "--workers=0").code == 0
    assert Registry(site / "registry").index().current == 1


@pytest.mark.parametrize(
    "checks, line, code, verdicts",
    [
        ("job", "", 0, ["job: passed"]),
        ("compose job", "", 2, ["compose: NOT RUN, needs docker-compose python3", "job: passed"]),
        ("job systemd", "kep = 3", 1, ["job: FAILED", "systemd: NOT RUN, needs systemd-analyze"]),
    ],
)
def test_validation_tells_failed_from_not_run(tmp_path, checks, line, code, verdicts):
    shutil.copy(DEPLOY / "validate.sh", tmp_path)
    (tmp_path / "job.toml").write_text((DEPLOY / "job.toml").read_text() + line)
    for name in "cat", "dirname", "lss-dask", "mktemp", "realpath", "rm":
        (tmp_path / name).symlink_to(shutil.which(name, path=ENVIRONMENT["PATH"]))
    variables = ENVIRONMENT | {"PATH": str(tmp_path), "CHECKS": checks}
    done = subprocess.run(tmp_path / "validate.sh", env=variables, capture_output=True, text=True)
    assert (done.returncode, done.stdout.splitlines()[-2:]) == (code, verdicts), done.stderr


def test_the_image_does_not_run_as_root():
    assert re.findall(r"^USER (\d+)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE) == ["1000"]


def test_the_nightly_script_with_the_one_pass_job(site):
    call(site, JOBS / "nightly.sh", "one_pass.toml", "registry-one-pass", "r.html", "--workers=0")
    assert "registry-one-pass, version 1" in (site / "r.html").read_text()


def test_the_training_script(tmp_path):
    make_day(1).drop(columns="amount").to_parquet(tmp_path / "rows.parquet")
    done = call(tmp_path, sys.executable, JOBS / "train.py", "rows.parquet", "label", "model.lss")
    assert float(done.stdout.split()[-1]) > 0.7
    assert "shop=b" in load_model(tmp_path / "model.lss").feature_names_
