"""From files, named data sets and tables in memory to one table for each client."""
