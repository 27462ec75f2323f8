"""Many runs at once: `compare`, and the paper's tables and figures."""
