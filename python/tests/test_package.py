import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

USE = """
import importlib.resources, sys, rejoin
assert rejoin.__file__.startswith(sys.prefix) and importlib.resources.files(rejoin).joinpath("py.typed").is_file()
with rejoin.Client(sys.argv[1]) as client:
    print(list(client.follow(client.start(backend="demo", body={"tokens": 2, "delay_ms": 0}).id))[-1].status)
"""


def run(*command, cwd):
    env = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(copy):
    run(sys.executable, "-m", "build", "--outdir", "dist", "python", cwd=copy)  # by way of the sdist
    return str(next(copy.glob("dist/rejoin_client-*.whl")))


def git_url(copy):
    run("git", "init", "--quiet", cwd=copy)
    run("git", "add", "python", cwd=copy)
    run("git", "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "--quiet", "--message", "copy", cwd=copy)
    return f"git+{copy.as_uri()}#subdirectory=python"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_it_installs_in_a_new_environment_outside_the_checkout(source, url, tmp_path):
    shutil.copytree(ROOT / "python", tmp_path / "copy/python", ignore=shutil.ignore_patterns("__pycache__"))
    python = tmp_path / "venv/bin/python"
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=tmp_path)
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-compile", source(tmp_path / "copy"), cwd=tmp_path)
    assert run(python, "-c", USE, url, cwd=tmp_path) == "completed\n"
