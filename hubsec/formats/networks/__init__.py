"""Networks that were saved by pandapower or PyPSA, read without importing either."""
