"""What a SCADA system would show of a plant between two hours."""

from collections.abc import Sequence
from dataclasses import replace

from wdn_rmpc.model.exchange import Hour, Observation, PumpReading
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.model.switching import as_switch
from wdn_rmpc.plants.controlled_plant import ControlledPlant


def with_telemetry(
    observation: Observation, plant: ControlledPlant, last: Hour | None, gauges: Sequence[str]
) -> Observation:
    """Readings are those of the last hydraulic step. Before the first, every pump is taken to be off."""
    network = plant.network
    readings = [(0.0, 0.0, 0.0)] * len(network.pumps)
    if last and last.step_s is not None:
        assert last.step_pump_speed is not None and last.step_pump_lps is not None and last.step_pump_kwh is not None
        power_kw = last.step_pump_kwh[-1] * ((HOUR_S - last.unbalanced_s) / last.step_s[-1])
        each = last.step_pump_speed[-1].tolist(), last.step_pump_lps[-1].tolist(), power_kw.tolist()
        readings = list(zip(*each, strict=True))
    histories, pumps = plant.histories, {}
    for pump, (speed, flow_lps, kw) in zip(network.pumps, readings, strict=True):
        history, is_available = histories.get(pump.name), observation.orders.is_in_service(pump.name)
        switch = as_switch(history, observation.hour) if history else None
        pumps[pump.name] = PumpReading(history.on if history else speed > 0, speed, flow_lps, kw, switch, is_available)
    pressures_m = plant.pressures_m([network.nodes.index(node) for node in gauges]).tolist() if gauges else []
    return replace(observation, pumps=pumps, pressures_m=dict(zip(gauges, pressures_m, strict=True)))
