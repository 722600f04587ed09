"""Results on disk: .npz files that load again, and CSV."""
