"""The motion field: what it is, and how it carries a volume."""
