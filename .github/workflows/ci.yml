# Runs the project's checks in the official DOLFINx image.
# This workflow has not run on GitHub yet: .ci/run has only been run outside that image.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    container: dolfinx/dolfinx:v0.11.0
    timeout-minutes: 60
    env:
      PYVISTA_OFF_SCREEN: "true"
      LIBGL_ALWAYS_SOFTWARE: "1"
    steps:
      - uses: actions/checkout@v4
      # The tests on real data skip, since GMSFEM_DATA is not set.
      - name: Lint, build the manual, and test in serial and on 2 and 3 ranks
        run: bash .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: manual
          path: build/docs/html
