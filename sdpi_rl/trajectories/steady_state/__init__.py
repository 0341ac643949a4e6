"""What a problem with an infinite horizon does in the long run, and how long it takes to get there."""
