"""One integration rule a file. `pujax.pu.integrate` chooses among them."""
