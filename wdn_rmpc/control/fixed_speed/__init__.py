"""Which fixed-speed pumps run, and when: a mixed-integer program on the linear surrogate."""
