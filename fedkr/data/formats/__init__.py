"""From bytes to typed cells, or straight to rows. One file for each format."""
