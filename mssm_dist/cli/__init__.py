"""The command line: flags in, calls out.

Each command imports the library inside its body. That keeps `--help` quick, and lets a local
cluster's workers load their libraries meanwhile.
"""
