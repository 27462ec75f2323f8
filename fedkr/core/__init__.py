"""The maths, on arrays. It knows nothing of settings, files or Flower."""
