# Each job calls one of the scripts, so whatever fails here can be repeated on any machine.
name: checks

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    # New releases of NumPy, SciPy and PETSc come without a commit of ours.
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  oldest:
    name: tests on Debian 12's PETSc and SciPy
    runs-on: ubuntu-24.04
    container: debian:12
    timeout-minutes: 45
    env:
      DISTNULL_INSTALL_SLURM: "0"
    steps:
      - uses: actions/checkout@v4
      - run: scripts/test

  newest:
    name: tests on conda-forge's ${{ matrix.scalars }} PETSc
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        scalars: [real, complex]
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
      - run: scripts/test-conda ${{ matrix.scalars }}

  install:
    name: installs, and the manylinux wheel
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          # pip clones the repository again.
          fetch-depth: 0
      - uses: mamba-org/setup-micromamba@v2
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.10
            3.13
      - run: python3.13 scripts/check_install.py --oldest-python python3.10
      - run: scripts/build-wheel
      - uses: actions/upload-artifact@v4
        with:
          name: wheel
          path: dist/*.whl
