"""The structured interior-point method, after Goulart, Kerrigan and Ralph (2008).

The disturbance subsystems share their dynamics and meet only in the rows' spreads. A Newton step is therefore
a batch of Riccati recursions, one dense system for the spreads' prices, and one for the nominal plan.
"""
