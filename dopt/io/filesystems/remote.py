"""URLs of fsspec, the options for reaching them, and the secrets that those may hold."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from typing import Any, Self

from dopt.errors import DoptError, OptionError

HIDDEN = "***"

_options: ContextVar[Mapping[str, Any] | None] = ContextVar("storage_options", default=None)
_LOGIN = re.compile(r"([\w+]*)://([^/\s]*)@")  # fsspec splits at the last @
_ODD_PASSWORD = re.compile(
    r"(?i)(\b(?:s?ftp|ssh|smb|https?|postgres[\w+]*)://[^/:\s\[]*:)(?!\d+\b|[:/\s]|\*\*\*@)[^@\n]*[/ ][^@\n]*@"
)
_NO_LOGIN = {"github", "git"}  # as in github://org:repo@branch
_NO_PASSWORD = {"", "x", "x-oauth-basic"}  # what follows a token that stands in the place of a user's name
_QUERY = re.compile(r"(?<=[?&])([\w.-]+)=[^&\s'\"]+")
_SECRET_WORD = re.compile(
    r"\w*(sig|signature|token|(?<!mon|don|tur|hoc)key|credential|password|passwd|secret)s?|pass|pwd|auth|jwt|hmac"
)
_SECRET_KEY = re.compile(r"(?i)secret|token|pass(w|phrase)|key|credential|auth|header|cookie|connection_string")
_PLAIN_KEY = re.compile(r"(?i).*(file|filename|path|protocol)|user-agent|accept(-\w+)?|content-type")
_TOKEN_MODES = {"anon", "browser", "cache", "cloud", "google_default"}  # of gcsfs, which also takes a file's name
_PACKAGES = {"s3": "s3fs", "s3a": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}


@contextmanager
def using(options: Mapping[str, Any] | None) -> Iterator[None]:
    """The URLs that are named inside the block keep these options. With none, those of an outer block hold."""
    token = _options.set(options or _options.get())
    try:
        yield
    finally:
        _options.reset(token)


def current_options() -> Mapping[str, Any]:
    return _options.get() or {}


def is_url(name: object) -> bool:
    return isinstance(name, str) and "://" in name


def secrets_in(options: Any, is_secret: bool = False) -> list[str]:
    """The values, at any depth, whose keys say that they are secret."""
    if isinstance(options, Mapping):
        return [
            secret
            for key, value in options.items()
            if not _is_plain(str(key), value)
            for secret in secrets_in(value, is_secret or bool(_SECRET_KEY.search(str(key))))
        ]
    if isinstance(options, list | tuple):
        return [secret for value in options for secret in secrets_in(value, is_secret)]
    is_word = isinstance(options, str | int) and not isinstance(options, bool) and options != ""
    return [str(options)] if is_secret and is_word else []


def _is_plain(key: str, value: Any) -> bool:
    """Whether an option says only how to log in, or where the secret is kept."""
    if not isinstance(value, str):
        return False
    if key == "token":
        return value in _TOKEN_MODES or value.endswith(".json")
    return bool(_PLAIN_KEY.fullmatch(key))


def redacted(text: str, options: Mapping[str, Any] | None = None) -> str:
    """Without the passwords, tokens and signatures of any URLs, or the secrets of some options."""
    for secret in secrets_in(options):
        text = text.replace(secret, HIDDEN) if len(secret) > 3 else text
    text = _LOGIN.sub(_hide_login, text)
    text = _ODD_PASSWORD.sub(rf"\g<1>{HIDDEN}@", text)  # one with a slash or a space
    return _QUERY.sub(_hide_parameter, text)


def _hide_login(found: re.Match[str]) -> str:
    """A name that stands alone is a token on the web. Elsewhere it is a user, or on Azure a container."""
    protocol, login = found.groups()
    user, colon, password = login.partition(":")
    if protocol in _NO_LOGIN or "?" in user:
        return found[0]
    if protocol.lower() in ("http", "https") and password.lower() in _NO_PASSWORD:
        return f"{protocol}://{HIDDEN}@"
    return f"{protocol}://{user}:{HIDDEN}@" if colon else found[0]


def _hide_parameter(found: re.Match[str]) -> str:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", found[1])
    if any(_SECRET_WORD.fullmatch(word.lower()) for word in words):
        return f"{found[1]}={HIDDEN}"
    return f"{found[1]}={_QUERY.sub(_hide_parameter, found[0].partition('=')[2])}"  # the value may be a URL


def without_secrets(value: Any) -> Any:
    """A config, as it may be recorded."""
    if isinstance(value, dict):
        return {key: HIDDEN if _names_options(key) and own else without_secrets(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return list(map(without_secrets, value))
    return redacted(value) if isinstance(value, str) else value


def has_secrets(value: Any) -> bool:
    """Of a config."""
    if isinstance(value, dict):
        options = {key: own for key, own in value.items() if _names_options(key)}
        return bool(secrets_in(options)) or any(map(has_secrets, value.values()))
    if isinstance(value, list | tuple):
        return any(map(has_secrets, value))
    return isinstance(value, str) and redacted(value) != value


def _names_options(key: object) -> bool:
    """A sweep has keys such as data.storage_options."""
    return "storage_options" in str(key).split(".")


def open_system(url: str, options: Mapping[str, Any]) -> tuple[Any, str]:
    """The file system of a URL, and the path in it."""
    import fsspec

    try:
        return fsspec.url_to_fs(url, **options)
    except ImportError as error:
        protocol = url.rpartition("::")[2].partition("://")[0]
        advice = f"Install it with: pip install {_PACKAGES[protocol]}" if protocol in _PACKAGES else error
        raise OptionError(f"{protocol}:// needs a package that is absent, here or on a worker. {advice}") from None
    except ValueError as error:
        if not str(error).startswith("Port could not be cast"):  # which goes on to quote the start of the password
            raise
        raise OptionError(
            f"The port of {redacted(url)} is not a number. If its password has a /, give it in `storage_options`."
        ) from None


@dataclass(frozen=True)
class Url:
    """A place that dopt writes to, or reads a model from. It prints without its secrets."""

    text: str = field(repr=False)
    options: Mapping[str, Any] = field(default_factory=current_options, repr=False, compare=False)

    def __str__(self) -> str:
        return redacted(self.text)

    def __truediv__(self, name: str) -> Self:
        return replace(self, text=f"{self.text.rstrip('/')}/{name}")

    @property
    def name(self) -> str:
        link = self.text.partition("::")[0]
        return PurePosixPath(link.partition("?")[0] if link.startswith(("http://", "https://")) else link).name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @contextmanager
    def opened(self, verb: str, failure: type[DoptError] = OptionError) -> Iterator[tuple[Any, str]]:
        """Its file system and its path there. Whatever goes wrong in the block becomes one error."""
        # fsspec keeps an FTP connection for good, and a server ends one that is idle, as it is during a fit.
        anew = {"skip_instance_cache": True} if self.text.startswith("ftp://") else {}
        try:
            yield open_system(self.text, {**self.options, **anew})
        except DoptError:
            raise
        except Exception as error:  # each file system has exceptions of its own, which may quote a request
            raise failure(redacted(f"Cannot {verb} {self}: {cause_of(error)}.", self.options)) from None


def cause_of(error: Exception) -> str:
    absent = "No such file or directory" if isinstance(error, FileNotFoundError) else None
    return (getattr(error, "strerror", None) or absent or str(error) or type(error).__name__).strip().rstrip(".")
