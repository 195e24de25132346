"""The simulation studies of Krause, Borst and van Rij."""
