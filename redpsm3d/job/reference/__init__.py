"""A reference of the sample at rest: opening it, matching it to the scan, and storing it on the scan's grid."""
