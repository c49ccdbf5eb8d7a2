"""The broker's part of `bms init`: reaching it, and keeping its login out of the configuration."""

import asyncio
import hashlib
import os
import ssl
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pydantic import SecretStr, ValidationError

from bms_service.atomic import write_atomically
from bms_service.cli.terminal import Terminal, say
from bms_service.errors import UserError
from bms_service.inspection.files.batch import Recorded
from bms_service.runtime.config import Config
from bms_service.runtime.mqtt.connection import BrokerError
from bms_service.runtime.mqtt.settings import MqttSettings
from bms_service.runtime.setup.listen import Heard, Listening, listen
from bms_service.runtime.setup.survey import Survey, survey_heard

USUAL_S = 20.0
LONGEST_S = 70.0  # Long enough for a bridge that sends once a minute.
_ATTEMPTS = 4
_NO_BROKER = (
    "If you have no broker, `bms run` starts an embedded broker that a bridge can send to, and "
    "`bms demo` shows the service on a simulated battery"
)


class Connection:
    def __init__(self, config: Config, out: Path, terminal: Terminal | None) -> None:
        self.config, self._out, self._terminal = config, out, terminal
        # A password from the environment or from a file stays there.
        self._keeps_password = bool(urlsplit(config.mqtt.broker or "").password)

    def ask_for_broker(self, needed: bool) -> None:
        if self.config.mqtt.broker:
            return
        if self._terminal:
            question = "The bridge's broker" + (
                "" if needed else ", or `none` for the embedded one"
            )
            self._set(broker=self._terminal.ask(question, _url, "mqtt://localhost"))
            self._keeps_password = bool(urlsplit(self.config.mqtt.broker or "").password)
        elif needed:
            raise UserError(
                "give --broker, such as mqtt://localhost, or a recording as FILE. " + _NO_BROKER
            )

    def survey(self, duration_s: float | None, topics: Sequence[str]) -> Survey:
        self.ask_for_broker(needed=True)
        how = Listening(duration_s or USUAL_S, topics, duration_s or LONGEST_S, self._enough)
        span = f"{duration_s:g}" if duration_s else f"{USUAL_S:g} to {LONGEST_S:g}"
        print(
            f"Listening to {self.config.mqtt.address} for {span} s. Switch a load on and off "
            "meanwhile: that proves the current's sign.",
            file=sys.stderr,
        )
        attempts = _ATTEMPTS
        while True:
            try:
                return survey_heard(self.config, asyncio.run(listen(self.config, how)))
            except BrokerError as error:
                if not ((attempts := attempts - 1) and self._mend(error)):
                    raise _with_init_advice(error) from None

    def keys(self) -> dict[str, Any]:
        """The `[mqtt]` table, with no secret in it."""
        mqtt = self.config.mqtt
        keys = {key: getattr(mqtt, key) for key in MqttSettings.model_fields}
        keys = {
            key: str(value.absolute() if isinstance(value, Path) else value)
            if isinstance(value, Path | tuple)
            else value
            for key, value in keys.items()
            if key in mqtt.model_fields_set - {"password"} and value is not None
        }
        if mqtt.broker:
            url = urlsplit(mqtt.broker)
            keys["broker"] = f"{url.scheme}://{url.netloc.rpartition('@')[2]}"
            keys |= {"username": mqtt.credentials()[0]} if url.username else {}
        if self._keeps_password:
            keys["password_file"] = self._beside(".password").name
        return keys

    def write(self, text: str, replace: bool) -> None:
        if self._keeps_password:
            path = self._beside(".password")
            _create(path, f"{self.config.mqtt.credentials()[1]}\n", 0o600)
            say([f"The broker's password is in {path}, which only you can read."])
        elif self.config.mqtt.password:
            say(["The password is not written down: set BMS_MQTT__PASSWORD for the service too."])
        if replace:
            write_atomically(self._out, text.encode())
        else:
            _create(self._out, text, 0o666)

    def _set(self, **keys: Any) -> None:
        mqtt = self.config.mqtt.model_copy(update=keys)
        self.config = self.config.model_copy(update={"mqtt": mqtt})

    def _beside(self, suffix: str) -> Path:
        """A file next to the configuration, that does not exist yet."""
        stem = self._out.stem
        paths = (self._out.with_name(f"{stem}{f'-{n}' * (n > 1)}{suffix}") for n in range(1, 1000))
        return next(path for path in paths if not os.path.lexists(path))

    def _enough(self, messages: list[Recorded]) -> bool:
        survey = survey_heard(self.config, Heard(messages, USUAL_S, False))
        settled = (b.sign_proven or b.unsigned or b.in_turn > 1 for b in survey.found)
        return bool(survey.total or survey.found) and all(settled) and not survey.site.unpaired

    def _mend(self, error: BrokerError) -> bool:
        """Ask for a login, or whether to trust a certificate. Returns whether to try again."""
        terminal, mqtt = self._terminal, self.config.mqtt
        if not (terminal and error.refused):
            return False
        if "refused the login" in str(error):
            say([f"The broker at {mqtt.address} refused the login."])
            username = terminal.ask("User name", str, mqtt.credentials()[0])
            password = SecretStr(terminal.secret("Password"))
            self._set(broker=self.keys()["broker"], username=username, password=password)
            self._keeps_password = bool(password.get_secret_value())
            return True
        if "broker_cert_file" not in str(error) or mqtt.broker_cert_file or mqtt.ca_file:
            return False
        try:
            certificate = ssl.get_server_certificate(mqtt.address, timeout=10)
        except OSError:
            return False
        digest = hashlib.sha256(ssl.PEM_cert_to_DER_cert(certificate)).digest().hex(":").upper()
        say([f"No known authority signed the broker's certificate. Its SHA-256 is {digest}."])
        if not terminal.confirm("Trust this certificate, and no other?", False):
            return False
        _create(path := self._beside(".broker.pem"), certificate, 0o666)
        self._set(broker_cert_file=path)
        return True


def _url(text: str) -> str | None:
    try:
        return None if text.lower() == "none" else MqttSettings(broker=text).broker
    except ValidationError as error:
        raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None


def _with_init_advice(error: BrokerError) -> UserError:
    """There is no `[mqtt]` table yet."""
    if not error.refused:
        return UserError(f"{error}. {_NO_BROKER}")
    if "[mqtt]" not in str(error):
        return error
    example = "BROKER_CERT_FILE" if "broker_cert_file" in str(error) else "USERNAME"
    return UserError(
        f"{error}. For `bms init`, a key of [mqtt] is a variable, such as BMS_MQTT__{example}"
    )


def _create(path: Path, text: str, mode: int) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        with open(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        path.unlink()
        raise UserError(f"cannot write {path}: {error.strerror}") from None
