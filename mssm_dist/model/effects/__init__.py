"""Effects and means over time: their contrasts, curves, tests and measures."""
