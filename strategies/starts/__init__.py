"""The first model: from the sites' own means, from exact totals, or from noisy ones."""
