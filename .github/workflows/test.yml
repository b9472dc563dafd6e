# `make lint` checks this file against its schema. It has not been run on GitHub.
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Install the tools that run a policy's C header on a simulated microcontroller
        run: sudo apt-get update && sudo apt-get install --yes --no-install-recommends gcc-avr avr-libc simavr
      - name: Install torch without its CUDA libraries
        run: |
          make .venv/bin/python
          .venv/bin/pip install --constraint constraints.txt --index-url https://download.pytorch.org/whl/cpu --no-deps torch
      - name: Lint, build the manual and test
        run: make test
