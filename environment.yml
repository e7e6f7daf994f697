# The route for clusters and macOS; docs/install.md says how far it is tested.
#   conda env create -f environment.yml && conda activate meshtailor
name: meshtailor
channels:
  - conda-forge
dependencies:
  - python=3.12  # with a range, resolving the packages can stall
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  - c-compiler
  - h5py>=3.10
  - matplotlib-base>=3.8
  - meshio>=5.3.5
  - numba>=0.61
  - numpy>=2
  - pydantic>=2.7
  - python-gmsh>=4.13
  - pyvista>=0.46
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tomli-w
  - tqdm
  - pip
  - pip:
      - --editable .
