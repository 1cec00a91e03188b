"""pandapower's JSON files, with the models of its `runpp` and `rundcopp`."""
