"""A first look at a scan, before its job: ``slices.py`` reconstructs, and ``page.py`` draws."""
