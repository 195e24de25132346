"""`python -m mssm_dist`, which is the command `mssm-dist`."""

from mssm_dist.cli.main import main

if __name__ == "__main__":
    main()
