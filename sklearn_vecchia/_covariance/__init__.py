"""A kernel, to a metric and to a program for the compiled code."""
