name: fem_spde
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - fenics-dolfinx=0.11.*
  - petsc=*=real_*
  - petsc4py
  - mpi4py
  - mpich
  - python-gmsh
  - c-compiler
  - libblas=*=*openblas
  - numpy
  - scipy
  - matplotlib-base
  - cffi
  - psutil
  - threadpoolctl
  - tqdm
  - hypothesis
  - pandas
  - pytest
  - pytest-xdist
  - xarray
  - pip
  - pip:
      - --editable .
