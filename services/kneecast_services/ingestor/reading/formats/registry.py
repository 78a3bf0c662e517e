"""Fetches schemas from a registry that has Confluent's REST API."""

from http import HTTPStatus
from http.client import HTTPException
from urllib.error import HTTPError, URLError
from urllib.parse import quote
from urllib.request import Request, urlopen

import msgspec

from kneecast.errors import Unavailable
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.reading.formats.schemas import Schema
from kneecast_services.oauth import Tokens, basic_authorization
from kneecast_services.settings import Registry

_TIMEOUT_S = 5
_LARGEST_ANSWER_BYTES = 10_000_000
_MOST_REFERENCES = 200
_NOT_FOUND = (40401, 40402, 40403)
"""The API's codes for an unknown subject, version and schema. Any other 404 comes from a wrong URL or from a proxy."""


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Stored(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None


class _Refusal(msgspec.Struct):
    error_code: int = 0
    message: str = ""


class RegistryClient:
    """Each call raises Unavailable unless the registry itself answers."""

    def __init__(self, settings: Registry) -> None:
        self._settings, self._tls, self._tokens = settings, settings.tls_context(), None
        if settings.token_url and settings.client_id and settings.client_secret:
            login = settings.client_id, settings.client_secret.get_secret_value()
            self._tokens = Tokens("the registry", settings.token_url, *login, settings.scope)

    def schema(self, schema_id: int | str) -> Schema:
        """By its number or its GUID. Raises Unusable if the registry has no such schema."""
        stored = self._stored(f"schemas/{'ids' if isinstance(schema_id, int) else 'guids'}/{schema_id}")
        references: dict[str, str] = {}
        self._gather(stored, references, set())
        return Schema(stored.schema_type or "AVRO", stored.schema, list(references.items()))

    def check(self) -> None:
        """Ask for what every registry tells every user."""
        self._get("schemas/types")

    def _gather(self, stored: _Stored, texts: dict[str, str], met: set[str]) -> None:
        for reference in stored.references or ():
            if reference.name not in met:
                met.add(reference.name)
                if len(met) > _MOST_REFERENCES:
                    raise Unusable("malformed", f"its schema refers to over {_MOST_REFERENCES} others")
                subject = quote(reference.subject, safe="")
                inner = self._stored(f"subjects/{subject}/versions/{reference.version}?deleted=true")
                self._gather(inner, texts, met)
                texts[reference.name] = inner.schema

    def _stored(self, path: str) -> _Stored:
        try:
            return msgspec.json.decode(self._get(path), type=_Stored)
        except (msgspec.DecodeError, UnicodeError):
            raise self._away(f"its answer to {path} is no schema; check registry.url") from None

    def _get(self, path: str) -> bytes:
        request = Request(f"{self._settings.url.rstrip('/')}/{path}")
        request.add_header("Accept", "application/vnd.schemaregistry.v1+json, application/json")
        for name, value in (self._settings.headers | self._authorization()).items():
            request.add_unredirected_header(name, value)
        try:
            with urlopen(request, timeout=_TIMEOUT_S, context=self._tls) as response:
                return bytes(response.read(_LARGEST_ANSWER_BYTES))
        except HTTPError as error:
            code = _code_of(error)
            # A registry that is older than GUIDs does not know their path, and may not say so in the API's terms.
            if lacks_guids := error.code == HTTPStatus.NOT_FOUND and "/guids/" in path:
                self.check()
            if code in _NOT_FOUND or lacks_guids:
                raise Unusable("malformed", f"the registry has no {path.partition('?')[0]}") from None
            is_refused = error.code in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
            advice = "; check how you sign in" * is_refused + "; check registry.url" * (error.code == 404)
            raise self._away(f"{error}{advice}") from None
        except (OSError, HTTPException, ValueError) as error:
            raise self._away(str(error.reason if isinstance(error, URLError) else error)) from None

    def _authorization(self) -> dict[str, str]:
        settings = self._settings
        if settings.username is not None:
            password = settings.password.get_secret_value() if settings.password else ""
            return {"Authorization": basic_authorization(settings.username, password)}
        token = self._tokens.token() if self._tokens else settings.token and settings.token.get_secret_value()
        return {"Authorization": f"Bearer {token}"} if token else {}

    def _away(self, cause: str) -> Unavailable:
        return Unavailable(f"cannot use the schema registry at {self._settings.url}: {cause}")


def _code_of(error: HTTPError) -> int:
    try:
        with error:
            return msgspec.json.decode(error.read(_LARGEST_ANSWER_BYTES), type=_Refusal).error_code
    except (msgspec.DecodeError, UnicodeError, OSError, HTTPException):
        return 0
