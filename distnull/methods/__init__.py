"""Ways to find, refine and certify a null space. They do no I/O."""
