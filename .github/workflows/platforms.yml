# Runs the quick tests where .ci/run cannot.
name: Platforms

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - run: pip install --constraint requirements.lock -e ".[test]"
      - run: ssepld doctor
      # Without CI set, a test that needs a missing browser or MPI is skipped.
      - run: env -u CI pytest
