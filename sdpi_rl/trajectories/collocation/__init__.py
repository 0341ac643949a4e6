"""Direct collocation: from the functions of a problem to a nonlinear program, and its local optimum by IPOPT."""
