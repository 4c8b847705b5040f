"""The demo: its plant behind a real OPC UA server on localhost, and a clock that is as fast as is asked."""

import time
from collections.abc import Mapping
from concurrent.futures import Future, wait
from typing import Any

from asyncua import Server, ua

from wdn_rmpc.config.schema import Study
from wdn_rmpc.service.archive import Archive
from wdn_rmpc.service.demo_plant import DemoPlant, tag
from wdn_rmpc.service.opcua import event_loop

NAMESPACE = 2
SPEED = 600  # an hour in six seconds
_TYPES = {bool: ua.VariantType.Boolean, int: ua.VariantType.UInt16, float: ua.VariantType.Float}


class ScadaServer:
    def __init__(self) -> None:
        self.loop, self.server = event_loop(), Server()
        self._known: set[str] = set()
        self.loop.post(self.server.init())
        self.loop.post(self.server.register_namespace("urn:wdn-rmpc:demo"))
        self.server.set_endpoint("opc.tcp://127.0.0.1:0")
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        self.server.allow_remote_admin(False)
        self.server.disable_clock()

    def start(self) -> str:
        """Gives its address."""
        self.loop.post(self.server.start())
        assert self.server.bserver
        return f"opc.tcp://127.0.0.1:{self.server.bserver.port}"

    def show(self, values: Mapping[str, Any], is_writable: bool = False) -> None:
        """A value of None is bad."""
        self.loop.post(self._show(values, is_writable))

    def value(self, name: str) -> Any:
        return self.server.read_attribute_value(_node(name)).Value.Value  # type: ignore[union-attr]

    def close(self) -> None:
        self.loop.post(self.server.stop())
        self.loop.stop()

    async def _show(self, values: Mapping[str, Any], is_writable: bool) -> None:
        for name, value in values.items():
            if value is None:
                reading = ua.DataValue(ua.Variant(), ua.StatusCode(ua.StatusCodes.BadSensorFailure))  # type: ignore[arg-type]
            else:
                reading = ua.DataValue(ua.Variant(value, _TYPES[type(value)]))
            if name not in self._known:
                node = await self.server.nodes.objects.add_variable(
                    _node(name), ua.QualifiedName(name, NAMESPACE), reading.Value
                )
                await node.set_writable(is_writable)
                self._known.add(name)
            await self.server.write_attribute_value(_node(name), reading)


class Demo:
    """It is the service's clock too. Simulated time stands still while a plan is made."""

    def __init__(self, study: Study, server: ScadaServer, speed: float = SPEED) -> None:
        self.plant, self._server, self._speed = DemoPlant(study), server, speed
        self._inputs = self.plant.inputs()
        server.show(self._inputs, is_writable=True)
        server.show(self.plant.outputs())

    def resume(self, archive: Archive) -> None:
        """From the archive's last time and levels, if it has any."""
        if last_s := archive.last_reading_s():
            last = dict(archive.query("SELECT tag, value FROM readings WHERE time_s = ? AND value NOT NULL", last_s))
            self.plant.now_s = last_s
            for i, name in enumerate(self.plant.tanks):
                self.plant.levels_m[i] = last.get(tag(name, "level"), self.plant.levels_m[i])
            self._server.show(self.plant.outputs())

    def now_s(self) -> int:
        return self.plant.now_s

    def wait(self, until_s: int, planning: Future[str] | None) -> None:
        if planning:
            wait([planning], timeout=1)
            return
        time.sleep((until_s - self.plant.now_s) / self._speed)
        self.plant.advance(until_s, {name: self._server.value(name) for name in self._inputs})
        self._server.show(self.plant.outputs())


def _node(name: str) -> ua.NodeId:
    return ua.NodeId(name, NAMESPACE)  # type: ignore[arg-type]
