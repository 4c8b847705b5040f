"""Prices and demand: reading, aligning and forecasting."""

from wdn_rmpc.signals.price_window import PriceWindow
from wdn_rmpc.signals.prices import Prices, paper_prices, read_prices, repeating_prices

__all__ = ["PriceWindow", "Prices", "paper_prices", "read_prices", "repeating_prices"]
