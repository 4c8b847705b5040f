"""Formulations, solvers and controllers. Knows nothing of EPANET or files."""
