"""The plant as it really runs, its meters, and the state estimator that checks them."""
