name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        # Python 3.11 resolves to PyMC 5, and 3.12 to PyMC 6.
        include:
          - { python: "3.11", targets: lint docs }
          - { python: "3.11", targets: test-all }
          - { python: "3.12", targets: test-all }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: make ${{ matrix.targets }}
