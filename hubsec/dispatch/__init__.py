"""The cheapest way to run a case: Pyomo equations, and the dispatchers built on them."""
