"""PyPSA's CSV folders and netCDF files, with the models of its `optimize` and `pf`."""
