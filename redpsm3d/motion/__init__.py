"""The motion field: what it is, how it is estimated, and how it carries a frame."""
