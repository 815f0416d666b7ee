name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"] # they get different versions of JAX
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: make lint
        if: matrix.python == '3.11'
      - run: make test
      - run: make examples
      - run: .venv/bin/python -m benchmarks.gpu_programs
      - run: .ci/check_install

  # The README's commands without make, and the tests of what touches files and devices.
  other-systems:
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest] # an Arm Mac, since JAX has no build for Intel ones
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
          cache: pip
      - run: python -m pip install -e ".[dev]"
      - run: python launch/train.py --config=configs/demo_capsnet.py
      - run: >-
          python -m pytest --numprocesses=auto --dist=loadfile -m "not slow"
          tests/commands tests/data tests/decoder tests/live tests/releases

  colab:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: .ci/check_colab
