"""The Dockerfile, the release workflow, Envoy's configuration and the Slurm script."""

import os
import stat
import subprocess
import sys

import pytest
from chart import DEPLOY
from known_models import TINY
from running import MLIPD, needs, run, until
from samples import water

import mlipd


def test_the_dockerfile_passes_hadolint():
    result = run("--failure-threshold=style", DEPLOY / "Dockerfile", program=MLIPD.with_name("hadolint"))
    assert result.returncode == 0, result.stdout + result.stderr


@needs("actionlint")
def test_the_release_workflow_passes_actionlint():
    result = run(DEPLOY.parent / ".github/workflows/release.yml", program="actionlint")
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="Envoy is installed on Linux alone")
def test_envoy_accepts_its_configuration():
    result = run("--mode", "validate", "-c", DEPLOY / "envoy.yaml", program=MLIPD.with_name("envoy"))
    assert result.returncode == 0, result.stderr


def job(folder, *arguments):
    """Starts the script as Slurm would, but on loopback."""
    variables = {"SLURM_JOB_ID": "7", "SLURMD_NODENAME": "127.0.0.1", "MLIPD_LISTEN": "127.0.0.1:0"}
    environment = {**os.environ, **variables, "PATH": f"{MLIPD.parent}{os.pathsep}{os.environ['PATH']}"}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(["bash", DEPLOY / "slurm.sh", *arguments], cwd=folder, env=environment, **streams)


def test_a_slurm_job_serves_those_who_can_read_its_folder(tmp_path):
    folder = tmp_path / "mlipd-7"
    with job(tmp_path, f"--model=tiny={TINY}") as process:
        try:
            until((folder / "address").exists)
            address, token = ((folder / name).read_text().strip() for name in ["address", "token"])
            with mlipd.Client(address, token=token) as client:
                assert client.evaluate([water()])[0].forces.any()
            with mlipd.Client(address) as client, pytest.raises(mlipd.AuthenticationError):
                client.evaluate([water()])
            process.terminate()
            output, _ = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 0
    assert f"listening on {address}" in output
    assert token not in output
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


def test_a_requeued_job_that_cannot_start_fails_and_leaves_no_address(tmp_path):
    address = tmp_path / "mlipd-7/address"
    address.parent.mkdir()
    address.write_text("127.0.0.1:1")
    with job(tmp_path, "--model=missing.model") as process:
        output, _ = process.communicate(timeout=60)
    assert process.returncode == 1
    assert "missing.model" in output
    assert not address.exists()
