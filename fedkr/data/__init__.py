"""Readers, named data sets, partitioners and scaling."""
