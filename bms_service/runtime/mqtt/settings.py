"""The `[mqtt]` table: where the broker is, and how to prove who we are."""

import contextlib
import ipaddress
import re
import ssl
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from pydantic import BaseModel, ConfigDict, Field, SecretStr, field_validator, model_validator
from pydantic_core import core_schema

from bms_service.errors import UserError

STRICT = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883, "ws": 80, "wss": 443}
_WEBSOCKETS = ("ws", "wss")
_MAX_LOGIN_BYTES = 65_535  # MQTT's own limit.
_MAX_PEM_BYTES = 4 << 20  # A system's whole bundle of authorities is about 0.2 MB.
_CERTIFICATE = re.compile("-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----")


class Address(NamedTuple):
    """Where to listen or connect. As text it is `HOST:PORT`; with no host, loopback."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @classmethod
    def parse(cls, text: object) -> "Address":
        host, _, port = str(text).strip().rpartition(":")
        if "/" in host or not port.isdecimal() or int(port) > 65535:
            raise ValueError("write it as HOST:PORT, such as 127.0.0.1:9780")
        return cls(host.strip("[]") or "127.0.0.1", int(port))

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(cls.parse)


class MqttSettings(BaseModel):
    """The connection to the broker, and what is published on it."""

    model_config = ConfigDict(**STRICT, coerce_numbers_to_str=True)

    broker: str | None = Field(None, repr=False)
    """A URL: `mqtt://`, `mqtts://`, `ws://` or `wss://`. None is the embedded broker."""
    listen: Address = Address("127.0.0.1", 1883)
    """Where the embedded broker listens."""
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    broker_cert_file: Path | None = None
    """The broker's own certificate, which is then the only one accepted."""
    cert_file: Path | None = None
    key_file: Path | None = None
    client_id: str | None = Field(None, pattern=r"^[A-Za-z0-9_-]{1,64}$")
    """Names the service's session. By default it is made once and kept in the state directory."""
    prefix: str = Field("bms", max_length=128)
    publish_interval_s: float = Field(1.0, ge=0, le=86400)
    cell_topics: bool = True
    commands: bool = False
    home_assistant: bool = False
    victron: bool = False

    @field_validator("broker")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        if not url:
            return None
        url = url if "://" in url else f"mqtt://{url}"
        try:
            parts = urlsplit(url)
            host = (parts.hostname or "").encode("idna")
            path = re.fullmatch("[!-~]*" if parts.scheme in _WEBSOCKETS else "/?", parts.path)
            good = parts.scheme in _PORTS and host and parts.port != 0 and path
        except ValueError:
            good = False
        if not good or set(url) & set("#?"):
            raise ValueError(
                "write it as mqtt://HOST:PORT, mqtts://HOST:PORT for TLS, "
                "or ws:// or wss://HOST:PORT/PATH for WebSockets. "
                "In a password, write # as %23, ? as %3F and / as %2F"
            )
        return url

    @field_validator("prefix")
    @classmethod
    def _check_prefix(cls, prefix: str) -> str:
        if not (prefix.isprintable() and all(prefix.split("/"))) or set(prefix) & set("+#$"):
            raise ValueError("use topic levels such as site/bms, with no +, #, $ or outer /")
        return prefix

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError(
                "ca_file and cert_file need a broker that starts with mqtts:// or wss://"
            )
        if self.broker_cert_file and not self.tls:
            raise ValueError("broker_cert_file needs a broker that starts with mqtts:// or wss://")
        if self.broker_cert_file and self.ca_file:
            raise ValueError("give ca_file or broker_cert_file, not both")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if not (self.broker or self.listen.is_loopback or self.password or self.password_file):
            raise ValueError(
                f"listen = {self.listen} opens the broker to the network, which needs a password: "
                "set password_file or BMS_MQTT__PASSWORD"
            )
        return self

    @property
    def tls(self) -> bool:
        return urlsplit(self.broker or "").scheme in ("mqtts", "ssl", "wss")

    @property
    def websocket_path(self) -> str | None:
        parts = urlsplit(self.broker or "")
        return (parts.path or "/mqtt") if parts.scheme in _WEBSOCKETS else None

    @property
    def address(self) -> Address:
        """Where to connect. Unlike the URL, it is safe to log."""
        if self.broker is None:
            host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.listen.host, self.listen.host)
            return Address(host, self.listen.port)
        parts = urlsplit(self.broker)
        return Address(parts.hostname or "", parts.port or _PORTS[parts.scheme])

    def credentials(self) -> tuple[str | None, str | None]:
        """The user name and password. With a password alone, the name is `bms`."""
        url = urlsplit(self.broker or "")
        password = unquote(url.password or "") or (
            self.password.get_secret_value() if self.password else self._stored_password()
        )
        username = unquote(url.username or "") or self.username
        for text in (username or "", password or ""):
            if len(text.encode(errors="replace")) > _MAX_LOGIN_BYTES:
                raise UserError(f"MQTT allows a login of {_MAX_LOGIN_BYTES:,} bytes: shorten it")
        return username or ("bms" if password else None), password

    def _stored_password(self) -> str | None:
        if self.password_file is None:
            return None
        data = _read("password_file", self.password_file, _MAX_LOGIN_BYTES)
        try:
            text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        except UnicodeError:
            raise UserError(
                f"cannot read password_file {self.password_file}: it is not UTF-8 text"
            ) from None
        # Blank lines go, but a space at the end of its own line may be part of it.
        if not (password := re.sub(r"[\r\n]\s*\Z", "", text)):
            raise UserError(f"password_file {self.password_file} is empty: put the password in it")
        return password

    def broker_certificate(self) -> bytes | None:
        """The first certificate in `broker_cert_file`, as DER."""
        if self.broker_cert_file is None:
            return None
        data = _read("broker_cert_file", self.broker_cert_file, _MAX_PEM_BYTES)
        if found := _CERTIFICATE.search(data.decode("ascii", "ignore").replace("\0", "")):
            with contextlib.suppress(ValueError, ssl.SSLError):
                certificate = ssl.PEM_cert_to_DER_cert(found[0])
                # Loading it shows that it is whole.
                ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=certificate)
                return certificate
        raise UserError(
            f"broker_cert_file {self.broker_cert_file} holds no whole certificate: "
            "it must be PEM, from -----BEGIN CERTIFICATE----- to -----END CERTIFICATE-----"
        )

    def tls_context(self) -> ssl.SSLContext | None:
        """For `connect`. The broker is always verified: by an authority, or by its certificate."""
        if not self.tls:
            return None
        for key in ("ca_file", "cert_file", "key_file"):
            if path := getattr(self, key):
                _read(key, path, _MAX_PEM_BYTES)  # OpenSSL would read an endless file for ever.
        files = f"ca_file {self.ca_file}"
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.ca_file:  # Python 3.13 would refuse an authority made as Mosquitto advises.
                context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            if self.cert_file:
                files = f"cert_file {self.cert_file} with its key"
                # An empty password refuses an encrypted key, where None would prompt for it.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            raise UserError(
                f"cannot load {files}: {error.strerror}. It must be unencrypted PEM"
            ) from None
        if self.broker_certificate():
            # The handshake still proves that the broker holds the key of the certificate that it
            # shows, and `connect` compares that certificate with this one.
            context.check_hostname = False
            context.verify_mode = ssl.CERT_NONE
        return context


def _read(key: str, path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise UserError(f"cannot read {key} {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise UserError(f"{key} {path} is over {max_bytes:,} bytes: give the right file")
    return data
