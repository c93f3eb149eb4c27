"""Reading measured curves from files, and fitting laws to them."""
