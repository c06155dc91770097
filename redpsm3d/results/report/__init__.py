"""The HTML report, its slices and its charts."""
