"""Work on clouds in spatial tiles, in memory or on disk."""
