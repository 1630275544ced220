"""A folder for the whole test run, in which what is costly is made once for all its workers."""

import atexit
import fcntl
import os
import shutil
import tempfile
from pathlib import Path

_FOLDER = "TESTS_RUN_FOLDER"


def run_folder():
    """The first process to ask owns it, and those that it starts later share it."""
    if _FOLDER not in os.environ:
        os.environ[_FOLDER] = tempfile.mkdtemp(prefix="botplane-")
        atexit.register(shutil.rmtree, os.environ[_FOLDER])
    return Path(os.environ[_FOLDER])


def made_once(name, fill):
    """A folder that `fill` has been called on."""
    folder = run_folder() / name
    with folder.with_name(f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            fill(draft := Path(tempfile.mkdtemp(dir=run_folder())))
            draft.rename(folder)
    return folder
