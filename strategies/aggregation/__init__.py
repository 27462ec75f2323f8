"""From a query to its total over the sites: open, masked or noisy."""
