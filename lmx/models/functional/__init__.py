"""Any model as pure JAX functions, on the kernels and the search that its fits use. Internal."""
