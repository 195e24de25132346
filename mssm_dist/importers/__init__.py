"""From recordings, tables and simulations to a study.

To add a file format, write one reader module and list it in `FORMATS`. A reader of epoched
recordings returns a `Recording` and is listed in `recordings/formats.py`. A reader of tables
returns a `Table` and is listed in `tables/formats.py`.
"""
