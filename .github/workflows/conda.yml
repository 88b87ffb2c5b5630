name: conda

on: [push, pull_request]

jobs:
  example-and-tests:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    env:
      UCX_TLS: tcp,sm,self # the runners list a network device that MPICH's UCX cannot open
    defaults:
      run:
        shell: bash -el {0} # a login shell, in which conda activate works
    steps:
      - uses: actions/checkout@v4
      - uses: conda-incubator/setup-miniconda@v3
        with:
          miniforge-version: latest
      - name: Create the environment
        run: conda env create -f environment.yml
      - name: Run the example
        run: |
          conda activate fem_spde
          mpirun -n 4 python examples/heat2d_mlmc.py
      - name: Run the tests
        run: |
          conda activate fem_spde
          python -m pytest
