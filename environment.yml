# For conda users: conda env create -f environment.yml
# A test keeps this list in step with pyproject.toml.
name: ssepld
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - bokeh>=3.8
  - cloudpickle>=3.0
  - h5netcdf>=1.7.3
  - h5py
  - holoviews>=1.23
  - ipyparallel>=9.0.2
  - ipython>=7.34
  - ipywidgets>=8.1
  - jupyter_bokeh>=4.1,<4.2
  - jupyterlab>=4.2
  - matplotlib>=3.9
  - contourpy>=1.2
  - mpi4py>=4.1
  - nbformat>=5.10
  - numba>=0.61
  - numpy>=2.0
  - psutil>=5.9
  - python-libsbml>=5.20
  - scipy>=1.14
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - xarray>=2025.9.1
  - pip
  - pip:
      - .
