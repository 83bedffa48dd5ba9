# DOLFINx and all that the package and its pictures need, from conda-forge. In a clone:
#
#   conda env create -f environment.yml   # or: micromamba create -f environment.yml
#   conda activate gmsfem
#   pip install .
name: gmsfem
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - slepc4py
  - mpich
  - numpy>=2
  - scipy>=1.16
  - threadpoolctl>=3.1
  - pyvista>=0.45
  - matplotlib-base>=3.8
  - pip
