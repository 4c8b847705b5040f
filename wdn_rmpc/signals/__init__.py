"""Prices and demand: reading, aligning and forecasting."""

from wdn_rmpc.signals.demand import DemandHistory, read_demand
from wdn_rmpc.signals.demand_window import DemandWindow
from wdn_rmpc.signals.price_file import read_prices
from wdn_rmpc.signals.price_window import PriceWindow
from wdn_rmpc.signals.prices import Prices, paper_prices

__all__ = ["DemandHistory", "DemandWindow", "PriceWindow", "Prices", "paper_prices", "read_demand", "read_prices"]
