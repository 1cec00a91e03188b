"""Static state estimation of an electric grid, under AC or DC power flow."""
