"""What fedkr writes: model files, run folders, and the safe ways to write them."""
