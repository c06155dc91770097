"""A reconstruction as users see it: frames, exports, reports and scores.

Of the other layers, it may import ``tuning`` and those below it.
"""
