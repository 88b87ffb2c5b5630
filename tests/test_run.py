"""``./run`` keeps an environment that works. The project here is empty, so it needs no network."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from launch import ROOT, environment

PROJECT = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
BACKEND = r"""
import os, zipfile

def build_editable(folder, config_settings=None, metadata_directory=None):
    name, info = "empty-1-py3-none-any.whl", "empty-1.dist-info"
    with zipfile.ZipFile(os.path.join(folder, name), "w") as wheel:
        wheel.writestr("a.pth", os.getcwd())
        wheel.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: empty\nVersion: 1\n")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", "")
    return name
"""


def run(checkout, first_in_path=Path(sys.executable).parent, **variables):
    """What ``./run`` says about its set-up."""
    path = f"{first_in_path}{os.pathsep}{os.environ['PATH']}"
    env = environment({"PATH": path, "VIRTUAL_ENV": sys.prefix, "PYTHONPATH": ""} | variables)
    script = "import sys; print(sys.prefix)"
    job = subprocess.run([checkout / "run", "python", "-c", script], env=env, capture_output=True)
    assert job.returncode == 0, job.stderr
    assert Path(job.stdout.decode().strip()).samefile(checkout / ".venv")
    return job.stderr.decode()


def test_only_a_moved_checkout_is_set_up_anew(tmp_path):
    checkout, other = tmp_path / "a checkout", tmp_path / "other"
    for folder in checkout / "fem_spde", other:
        folder.mkdir(parents=True)
    files = {"pyproject.toml": PROJECT, "backend.py": BACKEND, "environment.yml": ""}
    for name, text in (files | {"fem_spde/__init__.py": ""}).items():
        (checkout / name).write_text(text)
    shutil.copy(ROOT / "run", checkout)
    assert "making .venv" in run(checkout)
    (in_use := checkout / ".venv" / "lib" / "in-use").touch()

    (other / "python3").symlink_to(shutil.which("false"))
    assert run(checkout, other, CONDA_PREFIX=other, VIRTUAL_ENV="") == ""
    (checkout / "pyproject.toml").write_text(PROJECT + "# changed\n")
    assert "updating .venv" in run(checkout, other)
    (checkout / "pyproject.toml").write_text("no project")
    assert "going on with .venv as it is" in run(checkout)
    assert in_use.exists()

    (checkout / "pyproject.toml").write_text(PROJECT)
    assert "making .venv" in run(checkout.rename(tmp_path / "moved"))
