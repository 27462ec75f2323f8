"""Models that are fitted from sums alone, on rows with gaps and at sites with offsets."""
