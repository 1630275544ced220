"""Prompts come from the package or from the configured folder, and from nowhere else."""

import os
from typing import get_args

import pytest

from botplane.adapters.models import Prompts
from botplane.core.errors import Failed
from botplane.events.signals.values import Action, Decision


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "prompts"
    (folder / "nested").mkdir(parents=True)
    (folder / "nested/own.md").write_text("Be careful.")
    (tmp_path / "outside.md").write_text("Private.")
    return folder


def refusal(folder, name):
    with pytest.raises(Failed) as caught:
        Prompts(folder).read(name)
    assert (caught.value.code, caught.value.permanent) == ("BAD_PROMPT", True)
    return caught.value.message


def test_the_packaged_prompt_explains_every_field_and_action():
    prompt = Prompts(None).read(None)
    words = [*Decision.model_fields, *get_args(get_args(Action)[0])]
    assert [word for word in words if f"`{word}`" not in prompt] == []


def test_a_file_is_read_as_it_is_now(folder):
    prompts = Prompts(folder)
    assert prompts.read("nested/own.md") == "Be careful."
    (folder / "nested/own.md").write_text("x" * 65536)
    assert prompts.read("nested/own.md") == "x" * 65536


def test_links_within_the_folder_and_to_the_folder_are_followed(folder, tmp_path):
    (folder / "current.md").symlink_to("nested/own.md")
    (tmp_path / "mount").symlink_to(folder)
    assert Prompts(tmp_path / "mount").read("current.md") == "Be careful."


def test_a_path_needs_a_folder():
    assert "BOTPLANE_PROMPT_DIR" in refusal(None, "own.md")


def test_a_path_cannot_leave_the_folder_or_tell_what_is_outside(folder, tmp_path):
    (folder / "link.md").symlink_to(tmp_path / "outside.md")
    (folder / "up").symlink_to(tmp_path)
    names = ["../outside.md", "../absent.md", "link.md", "up/outside.md", f"{folder}/nested/own.md"]
    [message] = {refusal(folder, name) for name in names}
    assert "stays in the prompt folder" in message


@pytest.mark.parametrize("name", ["absent.md", "a\0b", "\ud800", "x" * 5000, "loop"], ids=range(5))
def test_a_name_of_no_file_is_refused(folder, name):
    (folder / "loop").symlink_to("loop")
    assert "not in the prompt folder" in refusal(folder, name)


@pytest.mark.parametrize("name", ["", "nested", "pipe"])
def test_only_a_regular_file_is_read(folder, name):
    os.mkfifo(folder / "pipe")
    assert "not a regular file" in refusal(folder, name)


@pytest.mark.parametrize(
    ("fault", "content"),
    {"UTF-8": b"\xff", "empty": b" \n", "NUL": b"a\0", "64 KiB": b"x" * 65537}.items(),
    ids=range(4),
)
def test_a_file_that_is_no_prompt_is_refused(folder, fault, content):
    (folder / "bad.md").write_bytes(content)
    assert fault in refusal(folder, "bad.md")
