"""Structure, kernel and data, to a likelihood and a posterior."""
