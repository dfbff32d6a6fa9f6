"""Runs code in a new interpreter."""

import os
import subprocess
import sys

from tests.support.shared import ROOT


def run(*command, cwd=ROOT, **environment):
    """Return the output of a command, which must succeed."""
    environment = os.environ | {key: str(value) for key, value in environment.items()}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def python(code, *arguments, **options):
    return run(sys.executable, "-c", code, *arguments, **options)
