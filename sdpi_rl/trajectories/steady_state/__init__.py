"""What a problem with an infinite horizon does in the long run."""
