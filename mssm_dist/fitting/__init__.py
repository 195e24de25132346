"""From cross-products, through the EFS loop, to an estimate with its warnings."""
