"""Solvers of the hourly robust problem, behind one checked interface."""

from wdn_rmpc.control.solvers.chain import SOLVERS, Solver, compile_kernels, needs_compiling

__all__ = ["SOLVERS", "Solver", "compile_kernels", "needs_compiling"]
