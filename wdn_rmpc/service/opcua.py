"""The link to an OPC UA server. It connects when it is first used, and again after any failure."""

import logging
import math
import re
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from asyncua import Client, Node, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.sync import ThreadLoop
from cryptography import x509

from wdn_rmpc.errors import InputError, one_line
from wdn_rmpc.service.site import Site
from wdn_rmpc.service.sources import LinkError
from wdn_rmpc.setup.history import state_words
from wdn_rmpc.signals.history.reader import Log

PREFIX = "WDN_RMPC_OPCUA_"
TIMEOUT_S = 5
BEATS = 100  # the heartbeat counts to this, which fits any type of integer
_NODE_ID = re.compile(r"(?:ns=\d+;)?[isgb]=.+")
_REALS = (ua.VariantType.Float, ua.VariantType.Double)

logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # each fault is told once, in the service's own words


class Credentials(NamedTuple):
    """Each is an environment variable: PREFIX, and its name in capitals."""

    user: str = ""
    password: str = ""
    certificate: str = ""
    private_key: str = ""
    key_password: str = ""
    server_certificate: str = ""

    @classmethod
    def of(cls, environment: Mapping[str, str]) -> Self:
        found = cls(*(environment.get(PREFIX + name.upper(), "") for name in cls._fields))
        for name in ("certificate", "private_key", "server_certificate") if any(found) else ():
            if not Path(getattr(found, name)).is_file():
                raise InputError(
                    f"{PREFIX}{name.upper()} names no file. A secure link needs our certificate, its private key and "
                    "the server's certificate, and a password is sent over no other."
                )
        return found

    def __repr__(self) -> str:
        return "Credentials(...)"


def event_loop() -> ThreadLoop:
    loop = ThreadLoop(timeout=6 * TIMEOUT_S)
    loop.daemon = True
    loop.start()
    return loop


class OpcUa:
    """Unless it `writes`, no tag can be written."""

    def __init__(self, site: Site, credentials: Credentials, writes: bool) -> None:
        site.check_mapped(writes)
        self._live, self._credentials, self._words = site.live, credentials, state_words(site.study)
        self._read_tags, self._writable = site.read_tags, site.live.written_tags if writes else []
        self._ids = {name: _node_id(name, site) for name in (*self._read_tags, *self._writable)}
        # These go to the archive, which can then be read without the study.
        self._units = {name: (tag.unit,) for name, tag in site.matcher.given.items() if tag and tag.unit}
        self._client: Client | None = None
        self._types: dict[str, ua.VariantType] = {}
        self._beats = 0
        self._loop = event_loop()

    def read(self, now_s: int) -> list[Log]:
        values = [self._number(each) for each in self._call(self._read())]
        url, time_s = str(self._live.url), np.array([now_s], float)
        return [
            Log(name, name, url, self._units.get(name, ()), (), np.array([value]), time_s, np.zeros(1), None)
            for name, value in zip(self._read_tags, values, strict=True)
        ]

    def write(self, values: Mapping[str, float]) -> None:
        self._call(self._write(values))

    def beat(self) -> None:
        self._beats = self._beats % BEATS + 1
        self.write({str(self._live.heartbeat): self._beats})

    def close(self) -> None:
        self._disconnect()
        self._loop.stop()

    def _call(self, work: Coroutine[Any, Any, Any]) -> Any:
        try:
            return self._loop.post(work)
        except LinkError:
            raise
        except Exception as error:  # the library raises many kinds, and each means that the link must be made anew
            self._disconnect()
            reason = "it does not answer" if isinstance(error, ConnectionError | TimeoutError) else one_line(error)
            raise LinkError(f"There is no link to the OPC UA server {self._live.url}: {reason.rstrip('.')}.") from None

    def _disconnect(self) -> None:
        client, self._client, self._types = self._client, None, {}
        if client:
            with suppress(Exception):
                self._loop.post(client.disconnect())

    async def _connected(self) -> Client:
        if self._client:
            return self._client
        client, own = Client(str(self._live.url), TIMEOUT_S, watchdog_intervall=2 * TIMEOUT_S), self._credentials
        client.name = client.description = "wdn-rmpc"
        client.session_timeout = 60_000  # ms; a PLC has few sessions, and a killed service leaves one open
        if own.certificate:
            client.application_uri = _application_uri(Path(own.certificate)) or client.application_uri
            await client.set_security(
                SecurityPolicyBasic256Sha256,
                own.certificate,
                own.private_key,
                own.key_password or None,
                own.server_certificate,
            )
        if own.user:
            client.set_user(own.user)
            client.set_password(own.password)
        await client.connect()
        self._client = client
        return client

    async def _read(self) -> list[ua.DataValue]:
        client = await self._connected()
        return await client.read_attributes([client.get_node(self._ids[name]) for name in self._read_tags])

    async def _write(self, values: Mapping[str, float]) -> None:
        """Every value is converted before any is sent."""
        if unmapped := [name for name in values if name not in self._writable]:
            raise LinkError(f"The tag '{unmapped[0]}' may not be written.")
        client = await self._connected()
        nodes = {name: client.get_node(self._ids[name]) for name in values}
        variants = [await self._variant(name, nodes[name], value) for name, value in values.items()]
        # Without a time stamp, which many PLCs refuse.
        statuses = await client.write_values(nodes.values(), map(ua.DataValue, variants), raise_on_partial_error=False)
        for name, status in zip(values, statuses, strict=True):
            if not status.is_good():
                raise LinkError(f"The server refuses to write the tag '{name}': {status.name}.")

    async def _variant(self, name: str, node: Node, value: float) -> ua.Variant:
        """In the tag's own type, as a server insists."""
        if name not in self._types:
            try:
                self._types[name] = await node.read_data_type_as_variant_type()
            except ua.UaStatusCodeError as error:
                raise LinkError(f"The tag '{name}' cannot be written: {type(error).__name__}.") from None
        kind = self._types[name]
        if kind in _REALS:
            return ua.Variant(float(value), kind)
        if abs(round(value) - value) > 0.02 * value or (
            kind == ua.VariantType.Boolean and value > 1 and name != self._live.heartbeat
        ):
            raise LinkError(
                f"The tag '{name}' is of type {kind.name}, and cannot hold {value:g}. Check its full_speed."
            )
        return ua.Variant(bool(round(value) % 2) if kind == ua.VariantType.Boolean else round(value), kind)

    def _number(self, reading: ua.DataValue) -> float:
        value = reading.Value.Value if reading.Value else None
        if reading.StatusCode and not reading.StatusCode.is_good():
            return math.nan
        if isinstance(value, str):
            return self._words.get(value.strip().casefold(), math.nan)
        return float(value) if isinstance(value, int | float) and math.isfinite(value) else math.nan


def _node_id(name: str, site: Site) -> ua.NodeId:
    try:
        return ua.NodeId.from_string(name) if _NODE_ID.fullmatch(name) else ua.NodeId(name, site.live.namespace)  # type: ignore[arg-type]
    except ua.UaError:
        raise InputError(f"{site.study.source}: '{name}' is not a node's ID. Write it as in ns=3;i=1001.") from None


def _application_uri(path: Path) -> str | None:
    """A server refuses a client that calls itself otherwise than its certificate does."""
    data = path.read_bytes()
    certificate = (
        x509.load_pem_x509_certificate(data) if b"-----BEGIN" in data else x509.load_der_x509_certificate(data)
    )
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)
