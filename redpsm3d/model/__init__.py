"""How a movie depends on time: the temporal basis and the motion field.

Of the other layers, it may import ``geometry`` and those below it.
"""
