"""One hour's problem on the linear surrogate."""
