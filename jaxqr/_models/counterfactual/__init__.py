"""`counterfactual`, a method of the results, and its own result."""
