"""Where a fleet's messages come from: Kafka's topics, MQTT brokers, and the registry of their schemas."""

import re
import ssl
from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from kneecast.errors import BadInput
from kneecast_services.settings.section import File, Seconds, Section
from kneecast_services.settings.telemetry import Mapping

Kind = Literal["telemetry", "capacity", "cells"]
TOPIC_NAME = r"^[A-Za-z0-9._-]{1,249}$"
SourceName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]

_MQTT_FILTER = re.compile(r"((\+|[^/+#\0]*)/)*(#|\+|[^/+#\0]*)")


class Server(Section):
    """A server's address, and how to sign in to it."""

    url: str
    username: str | None = Field(default=None, coerce_numbers_to_str=True)
    password: SecretStr | None = None
    """The server, and a name and password if it needs them."""
    ca_file: File | None = None
    cert_file: File | None = None
    key_file: File | None = None
    """For TLS: the authorities to trust, by default the system's, and a client certificate with an unlocked key."""

    def tls_context(self) -> ssl.SSLContext:
        """It checks the server's certificate and name. Raises BadInput if a file cannot be used."""
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            named = ", ".join(str(file) for file in (self.ca_file, self.cert_file, self.key_file) if file)
            raise BadInput(f"cannot use the certificates for {self.url} in {named}: {error}") from None
        return context

    def check_url(self, plain: str, secure: str) -> None:
        parts = urlsplit(self.url)
        if parts.username is not None:
            raise ValueError("give username and password as settings of their own, and not in the url")
        if parts.scheme not in (plain, secure) or not parts.hostname or parts.port == 0:
            raise ValueError(f"the url must be like {plain}://host:port or {secure}://host:port")
        if parts.scheme == plain and (self.ca_file or self.cert_file):
            raise ValueError(f"certificates need a url that starts with {secure}://")
        if self.password and self.username is None:
            raise ValueError("a password needs a username")


class Mqtt(Server):
    version: Literal["5", "3.1.1"] = "5"
    """Of the protocol."""
    client_id: str | None = None
    """The name of the session. By default it is made from the source's name and the ingestors' group or store."""
    session_s: int | None = Field(default=None, ge=0, lt=2**32)
    """How long the broker keeps messages for a reader that is away: a week, or 300 s if they are dated by arrival."""
    wake_topics: tuple[Annotated[str, Field(pattern=r"^[^+#\x00]+$")], ...] = ()
    wake_interval_s: Seconds = 30
    """Topics that get an empty message so often, for devices that publish only when asked."""

    @field_validator("version", mode="before")
    @classmethod
    def _as_text(cls, version: object) -> str:
        return str(version)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.check_url("mqtt", "mqtts")
        return self


class Registry(Server):
    token: SecretStr | None = None
    """A fixed bearer token."""
    token_url: str | None = None
    client_id: str | None = None
    client_secret: SecretStr | None = None
    scope: str | None = None
    """OAuth's client credentials grant."""
    headers: dict[str, str] = Field(default_factory=dict, repr=False)
    """Further headers, such as `target-sr-cluster`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.check_url("http", "https")
        if sum(each is not None for each in (self.username, self.token, self.token_url)) > 1:
            raise ValueError("give only one of username, token and token_url")
        is_whole = self.client_id and self.client_secret and str(self.token_url).startswith(("https://", "http://"))
        if self.token_url is not None and not is_whole:
            raise ValueError("token_url must start with https://, and needs client_id and client_secret")
        return self


class Source(Mapping):
    """One more topic to read, with a mapping of its own."""

    topic: str | tuple[str, ...]
    """A topic of Kafka or, with `mqtt`, one or several topic filters."""
    kind: Kind = "telemetry"
    """What it holds: samples, tests or records."""
    mqtt: Mqtt | None = None

    @property
    def filters(self) -> tuple[str, ...]:
        return (self.topic,) if isinstance(self.topic, str) else self.topic

    @model_validator(mode="after")
    def _check_topic(self) -> Self:
        if not self.mqtt and not (isinstance(self.topic, str) and re.fullmatch(TOPIC_NAME, self.topic)):
            raise ValueError("topic must name one Kafka topic; for an MQTT broker, also set mqtt.url")
        if not self.filters or not all(each and _MQTT_FILTER.fullmatch(each) for each in self.filters):
            raise ValueError("topic is no MQTT filter: + stands for one whole level, and # for all the last")
        return self


class Input(NamedTuple):
    """A topic that the ingestors read: one of Kneecast's own three, or a source's."""

    name: str
    kind: Kind
    topic: str
    """For an MQTT source, the topic into which its messages are copied."""
    mapping: Mapping
    mqtt: Mqtt | None = None
    filters: tuple[str, ...] = ()

    @property
    def reader_name(self) -> str:
        """Of the service that reads an MQTT source."""
        return f"mqtt {self.name}"

    @property
    def session_s(self) -> int:
        """A week, or five minutes if messages are dated by their arrival: those that have waited get a false time."""
        if self.mqtt and self.mqtt.session_s is not None:
            return self.mqtt.session_s
        return 300 if self.mapping.is_dated_by_arrival else 7 * 86_400
