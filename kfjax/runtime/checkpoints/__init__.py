"""The progress of long work on disk, and how that work is known again."""
