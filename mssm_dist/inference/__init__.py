"""What follows from a finished fit: tests, bands, draws and information criteria."""
