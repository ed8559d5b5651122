"""The public calls, and the compiled functions behind them."""
