"""Reading a transport's table of options, and its credentials, which are kept out of that table."""

import os
import ssl
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec
from msgspec import Struct

from paretomesh.common.errors import InputError
from paretomesh.common.wording import suggestion

T = TypeVar("T", bound=Struct)
_SECRET_WORDS = ("pass", "secret", "token", "pwd")
_WANTED = {bool: "true or false", float: "a number", int | None: "a whole number"}


class Login(NamedTuple):
    username: str
    password: str | None

    def __repr__(self) -> str:
        return "Login(...)"


class SecuredOptions(Struct, frozen=True, kw_only=True):
    """The options for TLS and logins. Options are stored with a run, so none is secret."""

    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    username: str | None = None
    password_file: str | None = None

    def login(self, transport: str) -> Login | None:
        """The environment comes first, so that one machine can differ from the file."""
        variable = f"PARETOMESH_{transport.upper()}"
        username = os.environ.get(f"{variable}_USERNAME") or self.username
        password = os.environ.get(f"{variable}_PASSWORD") or None
        if password is None and self.password_file:
            password = _read_password(transport, self.password_file)
        if password and not username:
            raise InputError(
                f"There is a password for {transport}, but no user name. "
                f"Set network.{transport}.username, or {variable}_USERNAME."
            )
        return Login(username, password) if username else None

    def tls_context(self, transport: str) -> ssl.SSLContext:
        """Without `ca_file`, the system's authorities are trusted."""
        if self.key_file and not self.cert_file:
            raise refusal(transport, "key_file", "needs its certificate too. Set cert_file.")
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            problem = f"{self.ca_file} holds no certificate ({error.strerror}). Give a PEM file."
            raise refusal(transport, "ca_file", problem) from error
        try:
            if self.cert_file:
                # An empty password makes an encrypted key fail, where OpenSSL would prompt.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            raise refusal(
                transport,
                "cert_file",
                f"{self.cert_file} cannot be used with key_file ({error.strerror}). "
                "Give a certificate and its own unencrypted key, both as PEM files.",
            ) from error
        return context


def read_options(transport: str, kind: type[T], given: Mapping[str, Any]) -> T:
    types = {field.name: field.type for field in msgspec.structs.fields(kind)}
    checked = {}
    for key, value in given.items():
        if key not in types:
            raise refusal(transport, key, _unknown(transport, str(key), list(types)))
        try:
            plain = os.fspath(value) if isinstance(value, Path) else value
            checked[key] = msgspec.convert(plain, types[key])
        except msgspec.ValidationError:
            wanted = _WANTED.get(types[key], "text")
            raise refusal(transport, key, f"{value!r} cannot be used. Give {wanted}.") from None
        if key.endswith("_file") and checked[key] is not None:
            _check_readable(transport, key, checked[key])
    return kind(**checked)


def refusal(transport: str, key: str, problem: str) -> InputError:
    return InputError(f"network.{transport}.{key}: {problem}")


def _unknown(transport: str, key: str, known: list[str]) -> str:
    if "password_file" in known and any(word in key.lower() for word in _SECRET_WORDS):
        return (
            "a password is never an option, because options are stored with the run. "
            f"Set password_file, or PARETOMESH_{transport.upper()}_PASSWORD."
        )
    is_broker = key in ("host", "port", "url") and "broker" in known
    nearest = suggestion("broker" if is_broker else key, known)
    return f"there is no such option.{nearest} Choose from: {', '.join(sorted(known))}."


def _check_readable(transport: str, key: str, path: str) -> None:
    try:
        Path(path).open("rb").close()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise refusal(transport, key, f"cannot read {path}: {cause}. Check the path.") from error


def _read_password(transport: str, path: str) -> str:
    try:
        password = Path(path).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except (OSError, ValueError):
        password = ""
    if not password or "\n" in password:
        problem = f"{path} must hold the password alone, as one line of UTF-8 text."
        raise refusal(transport, "password_file", problem)
    return password
