"""Where tasks run: threads, processes, clusters and devices, with their memory budget and progress.

Of the other layers, it may import ``storage`` alone.
"""
