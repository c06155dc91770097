"""From detector frames to line integrals and an exact geometry. Nothing here knows a file format."""
