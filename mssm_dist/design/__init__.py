"""From terms and rows to blocks of the model matrix and their cross-products."""
