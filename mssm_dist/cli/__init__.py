"""The command line: flags in, calls out.

Each command imports the library inside its body. That keeps `--help` quick, and also the start
of every worker, since a spawned process imports the main module again.
"""
