name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  all-checks:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  # The tests that send signals or emulate other systems need Linux, and run above.
  systems:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: python -m pip install ".[mne]" hypothesis pytest pytest-xdist
      - name: Simulate, fit and report
        working-directory: ${{ runner.temp }}
        run: mssm-dist demo
      - name: Test
        env:
          OMP_NUM_THREADS: "1"
          VECLIB_MAXIMUM_THREADS: "1"
        run: >-
          python -m pytest --numprocesses 2 --dist loadfile
          tests/formula tests/terms tests/linalg tests/families tests/design tests/crossproducts
          tests/fitting tests/inference tests/model tests/mgcv tests/importers tests/promises
          tests/store/test_files.py tests/store/test_study.py tests/store/test_saved_model.py
          tests/jobs/test_job.py tests/jobs/test_claim.py tests/jobs/test_output.py
