import pytest

import dopt
from dopt.io.filesystems.remote import Url, has_secrets, redacted


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("at ftp://me:p@ss@host/a.csv.", "at ftp://me:***@host/a.csv."),
        ("ftp://ada@example.org:hunter22@host/a@b.csv", "ftp://ada@example.org:***@host/a@b.csv"),
        ("zip://a.csv::sftp://ada:hunter22@host/z.zip", "zip://a.csv::sftp://ada:***@host/z.zip"),
        ("ftp://ada:hun/ter 22@host/a.csv", "ftp://ada:***@host/a.csv"),
        ("ftp://ada:1234@host:21/a.csv", "ftp://ada:***@host:21/a.csv"),
        ("https://hunter22@host/a.csv", "https://***@host/a.csv"),
        ("https://hunter22:@host/a.csv", "https://***@host/a.csv"),
        ("https://hunter22:x-oauth-basic@host/a.csv", "https://***@host/a.csv"),
        ("gist://:hunter22@12ab/a.csv", "gist://:***@12ab/a.csv"),
        ("https://h/a?X-Amz-Signature=12ab&v=3", "https://h/a?X-Amz-Signature=***&v=3"),
        ("https://h/a?sv=1&sig=12ab&apikey=1&accessToken=2", "https://h/a?sv=1&sig=***&apikey=***&accessToken=***"),
        ("https://h/a?AWSAccessKeyId=1&pwd=2", "https://h/a?AWSAccessKeyId=***&pwd=***"),
        ("https://h/a?from=https://g/b?token=12ab", "https://h/a?from=https://g/b?token=***"),
    ],
)
def test_a_secret_in_a_url_is_never_shown(text, shown):
    assert redacted(text) == shown
    assert redacted(shown) == shown
    assert has_secrets({"data": {"path": [text]}})


@pytest.mark.parametrize(
    "url",
    [
        "github://org:repo@main/a.csv",
        "abfs://container@account.example/a.csv",
        "sftp://ada@host:22/a.csv",
        "ftp://ada@example.org@host/a.csv",
        "https://host:8080/a@b.csv",
        "http://[::1]:8080/a@b.csv",
        "https://host?mail=ada@example.org",
        "https://host/a.csv?design=2&signal=1&keyword=x&monkey=3&author=ada",
    ],
)
def test_a_url_with_no_secret_stays_as_it_is(url):
    assert redacted(url) == url


@pytest.mark.parametrize(
    ("options", "is_secret"),
    [
        *(({"token": mode}, False) for mode in ("anon", "cloud", "google_default", "keys/service.json")),
        ({"key_filename": "~/.ssh/id", "look_for_keys": True, "auth_protocol": "ntlm"}, False),
        ({"headers": {"User-Agent": "dopt"}}, False),
        ({"headers": {"Authorization": "Bearer hunter22"}}, True),
        ({"token": "hunter22"}, True),
        ({"token": {"private_key": "hunter22"}}, True),
        ({"password": "cloud"}, True),
        ({"password": 123456}, True),
        ({"passphrase": "hunter22"}, True),
        ({"auth": ["ada", "hunter22"]}, True),
    ],
)
def test_a_way_to_log_in_is_no_secret(options, is_secret):
    assert has_secrets({"data": {"storage_options": options}}) == is_secret
    assert has_secrets({"sweep": {"data.storage_options": [options]}}) == is_secret


def test_a_password_that_breaks_its_url_is_not_quoted():
    with pytest.raises(dopt.DoptError, match="give it in `storage_options`") as caught:
        dopt.load("ftp://ada:hunter/22@127.0.0.1/m.zarr")
    assert "hunter" not in str(caught.value)


def test_only_on_the_web_does_a_question_mark_end_a_name():
    assert Url("s3://bucket/why?/scores.csv").suffix == Url("https://host/scores.csv?v=1.2").suffix == ".csv"
