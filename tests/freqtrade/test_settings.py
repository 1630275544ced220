"""Finding freqtrade's address and login."""

from pathlib import Path

import pytest

from botplane.client.freqtrade.settings import find_access

URL = "http://127.0.0.1:8080"
LOGIN = {"FREQTRADE__API_SERVER__USERNAME": "me", "FREQTRADE__API_SERVER__PASSWORD": "s3cret"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    (file := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)
    return file


def found(url=None, files=(), **environment):
    access = find_access(url, files, environment)
    assert access.password not in repr(access)
    return str(access.url), access.username, access.password


def test_files_are_read_as_freqtrade_reads_them():
    write("user_data/private/login.json", '{"api_server": {"username": "added", "password": "x"}}')
    main = write(
        "user_data/config.json",
        r"""{ // it's "commented"
            "add_config_files": ["private/login.json", /* and
              nothing else, */ ],
            "api_server": {"listen_ip_address": "0.0.0.0", "listen_port": 8080,
                           "password": "a//b/*c*/\",}",  // last
            },
        }""",
    )
    assert found() == (URL, "added", 'a//b/*c*/",}')
    later = write("later.json", '{"api_server": {"listen_ip_address": "::", "password": "late"}}')
    assert found(files=[main, later]) == ("http://[::1]:8080", "added", "late")
    assert found(files=[main], FREQTRADE__API_SERVER__PASSWORD="007") == (URL, "added", "007")


def test_the_environment_is_enough():
    write("config.json", "another program's")
    assert found(f"{URL}/api/v1/", **LOGIN) == (URL, "me", "s3cret")
    short = {"FREQTRADE_USERNAME": "you", "FREQTRADE_PASSWORD": "0ther"}
    assert found(f"{URL}/ft", **LOGIN, **short) == (f"{URL}/ft", "you", "0ther")


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ('/*\n*/{"api_server":\n{"password": s3cret}}', "bot.json, line 3: Expecting value"),
        ('["s3cret"]', "must hold a JSON object"),
        ('{"api_server": "s3cret"}', "api_server must be an object"),
        ('{"add_config_files": "s3cret"}', "must be a list of file names"),
        ('{"add_config_files": ["bot.json"]}', "goes round in a circle"),
        ('{"add_config_files": ["gone.json"]}', "gone.json cannot be read"),
        ('{"api_server": {"password": "s3cret"}}', "set FREQTRADE__API_SERVER__USERNAME"),
        ('{"api_server": {"username": "me", "password": "s3cret"}}', "Give --url"),
    ],
)
def test_a_bad_file_is_named_and_not_quoted(text, error):
    with pytest.raises(ValueError, match=error) as raised:
        found(files=[write("bot.json", text)])
    assert "s3cret" not in str(raised.value)


@pytest.mark.parametrize(
    "url",
    ["http://me:s3cret@127.0.0.1", "127.0.0.1:8080", "http://127.0.0.1:s3cret", f"{URL}?s3cret"],
)
def test_a_bad_url_is_not_quoted(url):
    with pytest.raises(ValueError, match="--url must") as raised:
        found(url, **LOGIN)
    assert "s3cret" not in str(raised.value)
