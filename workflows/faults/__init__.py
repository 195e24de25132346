"""Jobs that are run many times under a fault. docs/reference/platforms.md has the commands."""
