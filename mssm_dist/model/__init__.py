"""`fit`, and what users ask of a fitted `Model`."""
