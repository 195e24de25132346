"""From recordings, tables and simulations to a study."""
