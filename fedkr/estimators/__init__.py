"""The scikit-learn classes, which join the core to options and to model files."""
