"""The Dataset layout: its columns, its coordinates and its sites."""
